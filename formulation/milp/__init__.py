"""The restoration MILP: its variables, constraints and objective, and its solution."""

"""The production core and planner against the simulated field, in virtual time."""

"""Contingency studies: many faults planned offline, and ranked."""

"""Independent judges of the planner. Nothing here but the tests imports `formulation` or `adapters`."""

"""Independent judges of the planner. Only `trials` and the tests import `formulation` or `adapters`."""

"""The constraint families. Each is a function of the model, named as in docs/reference/formulation.md."""

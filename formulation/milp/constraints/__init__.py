"""The constraints, one family to a file. Numbers in brackets are the paper's equations.

Each function yields CVXPY constraints, and is listed in `problem.FAMILIES` and docs/reference/formulation.md.
"""

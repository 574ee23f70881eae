"""Reading models and solving the nonlinear flow with OpenDSS."""

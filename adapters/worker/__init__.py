"""The process in which OpenDSS and the solver run, so that they can be killed."""

"""`ssr.plan`, `ssr.check` and `ssr.study`, which their commands call too.

`import ssr` loads these modules, so each imports the solver and OpenDSS only when it is called.
"""

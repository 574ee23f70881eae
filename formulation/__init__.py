"""The mathematics, with no I/O: network, bus blocks, linear flow, constraint families and the plan."""

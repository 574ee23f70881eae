"""Voltages and currents: the linear flow, the limits, and the check in OpenDSS."""

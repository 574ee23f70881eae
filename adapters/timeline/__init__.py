"""The sequence of events of each outage, built from the log records of the core."""

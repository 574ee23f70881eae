"""Taking in a user's feeder: a first site file for it, and a report on it."""

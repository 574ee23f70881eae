"""One moment of the feeder: the snapshot, and what follows from it."""

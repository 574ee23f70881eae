"""What the controller knows: telemetry, topology, and what outlives a restart."""

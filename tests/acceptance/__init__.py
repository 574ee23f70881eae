"""The acceptance suite: cases as data, played against the simulated field."""

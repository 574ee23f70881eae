"""Fuzzers for the parsers that we wrote. `make fuzz` runs them under atheris."""

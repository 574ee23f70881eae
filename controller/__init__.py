"""The decisions, with no I/O and no clock: live state, fault location, interlock and sequencer."""

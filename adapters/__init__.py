"""The outside world: MQTT, OpenDSS, the simulator, the command line, pages and the journal."""

"""The asyncio daemon: it connects the core to the broker, the journal, the worker and the clock."""

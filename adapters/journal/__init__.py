"""The journal: what must outlive a restart, and a bounded record of what the core was told and did."""

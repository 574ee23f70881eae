"""Why a section went dark, and where the fault is."""

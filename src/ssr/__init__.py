"""Sequential service restoration for distribution feeders and microgrids."""

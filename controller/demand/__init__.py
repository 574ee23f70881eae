"""What the loads draw, and drew before they went dark."""

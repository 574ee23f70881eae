"""What an operator asks, and is told."""

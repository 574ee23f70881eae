"""The settings of an overcurrent relay or recloser."""

from dataclasses import dataclass


@dataclass(frozen=True, slots=True)
class Relay:
    name: str
    """The model's Relay or Recloser object, or for a `[[relay]]` entry the line that it is on."""
    branch: int
    """Where it measures current."""
    pickup_a: float
    ground_pickup_a: float | None = None
    """None if it has no ground element, and so sees a ground fault only as phase current."""
    terminal: int = 0
    """Of the branch. It matters on a transformer."""

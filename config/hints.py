"""Suggestions for a name that was not found."""

from collections.abc import Iterable
from difflib import get_close_matches


def hint(name: str, known: Iterable[str]) -> str:
    """`; did you mean …?` with the nearest known names, or nothing if none is near."""
    names = list(known)
    bare = name.partition(".")[2] or name
    # The commonest slip is the right name with the wrong class, or with none.
    nearest = [other for other in names if other.partition(".")[2] in (bare, name)][:3]
    nearest = nearest or get_close_matches(name, names, n=3, cutoff=0.8)
    nearest = nearest or get_close_matches(name, names, n=1, cutoff=0.6)
    return f"; did you mean {' or '.join(nearest)}?" if nearest else ""

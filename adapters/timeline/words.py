"""The words and forms that the terminal, the pages and the timeline share."""

from collections.abc import Sequence
from datetime import datetime

CAUSES = {
    "fault": "a fault",
    "station_fault": "a fault in the station",
    "lost_supply": "loss of supply",
    "crew": "a crew",
    "load_shed": "load shed",
    "reclosing": "still reclosing",
    "unknown": "cause unknown",
}


def clock(ts: float, form: str = "%H:%M:%S") -> str:
    """In this machine's zone."""
    return datetime.fromtimestamp(ts).astimezone().strftime(form)


def stamp(ts: float, *, dated: bool = False) -> str:
    """To the millisecond, which tells one relay's trip from the next."""
    text = datetime.fromtimestamp(ts).astimezone().isoformat(timespec="milliseconds")
    return text if dated else text[11:23]


def span(seconds: float) -> str:
    if seconds < 59.95:
        return f"{max(seconds, 0):.1f} s"
    minutes, rest_s = divmod(round(seconds), 60)
    return f"{minutes} min {rest_s} s" if minutes < 60 else f"{minutes // 60:,} h {minutes % 60} min"


def some(names: Sequence[str], most: int = 6) -> str:
    more = len(names) - most
    return ", ".join(names[:most]) + f" and {more:,} more" * (more > 0)

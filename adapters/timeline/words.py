"""The words and forms that the terminal, the pages and the timeline share."""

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

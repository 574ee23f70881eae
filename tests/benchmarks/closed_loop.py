"""What the benchmarks of the running daemon share."""

import re
from datetime import datetime
from pathlib import Path


def memory_mb(pid, key="VmRSS"):
    """`VmHWM` is the most that it has ever had resident."""
    return int(re.search(rf"{key}:\s+(\d+) kB", Path(f"/proc/{pid}/status").read_text())[1]) * 1024 / 1e6


def logged_at(record):
    return datetime.fromisoformat(record["timestamp"]).timestamp()


def cycles_s(daemon):
    """From each snapshot to its answer, as the daemon saw it: the trip to the worker is included."""
    asked = {record["plan"]: logged_at(record) for record in daemon.records("plan.requested")}
    answers = daemon.records("plan.ready") + daemon.records("plan.failed")
    return [logged_at(record) - asked[record["plan"]] for record in answers]


def write_scenario(folder, events):
    lines = (", ".join(f"{key} = {value!r}" for key, value in event.items()) for event in events)
    listed = "".join(f"  {{ {line} }},\n" for line in lines)
    (folder / "scenario.toml").write_text(f"version = 1\ntelemetry.ami = false\nevent = [\n{listed}]\n")
    return folder / "scenario.toml"

"""What a check found, as JSON and as text."""

from dataclasses import asdict, dataclass, field
from typing import Any

from ssr.adapters.mqtt.commissioning.transducers import Comparison

MAX_SHOWN = 20


@dataclass(frozen=True)
class Findings:
    broker: str
    listened_s: float
    error: str | None = None
    messages: int = 0
    never_heard: list[dict[str, str]] = field(default_factory=list)
    unknown_points: list[str] = field(default_factory=list)
    clock_offsets_s: dict[str, float] = field(default_factory=dict)
    """Those beyond the tolerance. Positive when the sender's clock is ahead of this machine's."""
    positions: list[dict[str, str]] = field(default_factory=list)
    bad_quality: list[str] = field(default_factory=list)
    dropped: dict[str, int] = field(default_factory=dict)
    flows: list[Comparison] = field(default_factory=list)
    unheard_topics: dict[str, str] = field(default_factory=dict)
    """The controller's subscriptions that were refused or could not be proved, each with the reason."""
    tags_arrive: bool = False

    @property
    def ok(self) -> bool:
        """A gateway may well carry points that are none of our business."""
        faults = (self.never_heard, self.clock_offsets_s, self.positions, self.bad_quality, self.dropped)
        return not (
            self.error or any(faults) or self.unheard_topics or any(each.problem for each in self.flows)
        )

    def to_json(self) -> dict[str, Any]:
        return {"ok": self.ok, **asdict(self)}

    def lines(self) -> list[str]:
        lines = [f"Heard {self.messages} messages in {self.listened_s:g} s on {self.broker}."]
        if self.error:
            lines = [*lines * bool(self.listened_s), self.error]
        elif not self.messages:
            lines.append("Check the topics and this user's right to read them, or give --listen longer.")
        if self.tags_arrive:
            lines.append("Tags reach this user.")
        sections = {
            "The controller may be deaf to": [
                f"{topic}: {why}" for topic, why in self.unheard_topics.items()
            ],
            "Never heard": ["{device} {field}, at {point}".format_map(each) for each in self.never_heard],
            "Position differs from the model's": [
                "{device}: {reported}, but {model} in the model".format_map(each) for each in self.positions
            ],
            "Clock offsets": [
                f"{name}: {offset_s:+.1f} s" for name, offset_s in self.clock_offsets_s.items()
            ],
            "Doubtful transducers": [f"{each.device}: {each.problem}" for each in self.flows if each.problem],
            "Bad quality": self.bad_quality,
            "Dropped": [f"{detail} (×{count})" for detail, count in self.dropped.items()],
            "Unknown points": self.unknown_points,
            "Measured flows, with the model's in brackets": [
                _flow_line(each) for each in self.flows if each.measured
            ],
        }
        for title, items in sections.items():
            if items:
                lines += [
                    f"{title} ({len(items)}):",
                    *(f"  {_printable(item)}" for item in items[:MAX_SHOWN]),
                ]
            if len(items) > MAX_SHOWN:
                lines.append(f"  and {len(items) - MAX_SHOWN} more, which --json lists")
        return lines + ["Every point was heard, on time and as the model has it."] * self.ok


def _flow_line(flow: Comparison) -> str:
    units = {"amps": "A", "kw": "kW", "kvar": "kvar"}
    figures = (
        f"{value:.0f} {units[name]}" + (f" ({flow.model[name]:.0f})" if flow.model else "")
        for name, value in flow.measured.items()
    )
    return f"{flow.device}: {', '.join(figures)}"


def _printable(text: str) -> str:
    """Topics and names come from the network, and must not steer the terminal."""
    return text if text.isprintable() else repr(text)

"""The demo on a terminal: the timeline scrolls above a live panel. Anywhere else, plain lines."""

from typing import Any

from rich.console import Console, Group, RenderableType
from rich.constrain import Constrain
from rich.live import Live
from rich.panel import Panel
from rich.progress_bar import ProgressBar
from rich.table import Table
from rich.text import Text

from ssr.adapters.demo.story import Line, Story
from ssr.adapters.phrases import printable
from ssr.adapters.simulator.field import Field
from ssr.adapters.simulator.model import Island
from ssr.adapters.simulator.truth import Truth
from ssr.adapters.simulator.units import Unit

STYLES = {"step": "bold cyan", "event": "yellow", "alarm": "magenta", "violation": "bold red"}
LISTED = 8
WIDEST = 100


class Screen:
    def __init__(self, console: Console) -> None:
        self._console = console
        self._live = Live(console=console, auto_refresh=False, transient=True)

    @property
    def is_watched(self) -> bool:
        """Whether someone sits at a terminal."""
        return self._console.is_interactive

    def say(self, text: str, style: str = "") -> None:
        self._console.print(Text(printable(text), style), soft_wrap=not self._console.is_terminal)

    def show(self, field: Field, story: Story, activity: str) -> None:
        for line in story.take_lines():
            self._print(line)
        if self.is_watched:
            self._live.start()
            # The margin is for the terminal's echo of Ctrl-C, which would wrap and leave a line behind.
            width = min(self._console.width - len("^C^C"), WIDEST)
            self._live.update(Constrain(_panel(field, story, activity), width), refresh=True)

    def close(self) -> None:
        self._live.stop()

    def summarise(self, field: Field, story: Story, plan: dict[str, Any], *, complete: bool) -> None:
        truth = field.truth
        self.say("")
        work = f"{_count(story.steps, 'step')} and {_count(field.outcomes['obeyed'], 'command')}"
        self.say(f"Serving {truth.served_kw:,.0f} of {truth.total_kw:,.0f} kW after {work}.", "bold")
        for island in _islands(truth):
            self.say(f"  {truth.island_kw(island):>6,.0f} kW from {_sources(truth, island)}")
        served = set(truth.served)
        left: dict[str, list[float]] = {}
        for load in plan.get("unserved", ()):
            if load["load"] not in served:
                left.setdefault(load["reason"], []).append(load["kw"])
        for reason, sizes in sorted(left.items(), key=lambda item: -sum(item[1]))[:LISTED]:
            self.say(f"  {sum(sizes):>6,.0f} kW left out: {_count(len(sizes), 'load')}, {reason}")
        self.say(f"Energy not served: {story.unserved_kwh:,.0f} kWh in {_clock(story.elapsed_s)}")
        self.say(f"Limits broken, by the simulator's count: {len(field.caused)}")
        if apart := [entry for entry in field.violations if entry not in field.caused]:
            self.say(f"Limits broken by the field's own events, and by no command: {len(apart)}")
            for entry in apart[:LISTED]:
                self.say(f"  {entry.kind} at {entry.element}: {entry.text}")
        if complete:
            self.say("Restoration is complete.", "bold green")

    def _print(self, line: Line) -> None:
        head = f"{_clock(line.at_s):>8}  {line.served_kw:>6,.0f} kW  "
        label, text = Text(f"{line.label:<9}", STYLES[line.tone]), Text(printable(line.text))
        if self._console.is_terminal:
            row = Table.grid("", "")
            row.columns[0].no_wrap = True
            row.add_row(Text.assemble(head, label), text)
            self._console.print(row)
        else:
            self._console.print(Text.assemble(head, label, text), soft_wrap=True)


def _panel(field: Field, story: Story, activity: str) -> RenderableType:
    truth = field.truth
    load = Table.grid(padding=(0, 2), expand=True)
    load.add_column(ratio=1)
    load.add_row(
        ProgressBar(truth.total_kw or 1, truth.served_kw, complete_style="green"),
        Text(f"{truth.served_kw:,.0f} of {truth.total_kw:,.0f} kW", "bold"),
    )
    islands = Table(box=None, pad_edge=False, header_style="dim")
    islands.add_column("Load", justify="right", no_wrap=True)
    islands.add_column("Blocks", justify="right")
    islands.add_column("Island of")
    for island in _islands(truth)[:LISTED]:
        islands.add_row(
            f"{truth.island_kw(island):,.0f} kW", str(len(island.fed_by)), Text(_sources(truth, island))
        )
    title = f"{_clock(story.elapsed_s)}  controller: {activity.replace('_', ' ')}"
    foot = f"limits broken: {len(field.caused)}"
    return Panel(
        Group(load, islands), title=Text(title), title_align="left", subtitle=foot, subtitle_align="right"
    )


def _islands(truth: Truth) -> list[Island]:
    """A substation that is cut off from every load is not worth a line."""
    return [i for i in truth.each_island() if truth.island_kw(i) or i.sources[0] in truth.units]


def _sources(truth: Truth, island: Island) -> str:
    grid = [name for name in island.sources if name not in truth.units]
    running = [unit for unit in truth.units.values() if unit.mode and unit.machine.section in island.fed_by]
    running.sort(key=lambda unit: unit.mode != "forming")
    return printable(", ".join([*(f"the grid at {name}" for name in grid), *map(_output, running)]))


def _output(unit: Unit) -> str:
    store = f", {unit.soc:.0%} left" if unit.spec.energy_kwh else ""
    return f"{unit.spec.name} ({unit.mode}, {round(unit.kva.real):,} kW{store})"


def _clock(seconds: float) -> str:
    minutes, rest = divmod(int(seconds), 60)
    return f"{minutes // 60}:{minutes % 60:02}:{rest:02}"


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"

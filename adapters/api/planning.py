"""`ssr.plan`."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, Literal

from ssr.adapters.api.arguments import PathLike, file_path, scale_of_load, whole_number
from ssr.adapters.api.display import Record, framed
from ssr.config.errors import InputError

if TYPE_CHECKING:
    from ssr.formulation.feeder.feeder import Feeder
    from ssr.formulation.plan import Plan

MAX_HORIZON, MAX_STEPS = 60, 100_000


class Action(Record):
    device: str
    action: str


class Step(Record):
    step: int
    restored_kw: float
    forecast: bool
    actions: list[Action]
    closed: list[str]
    served: list[str]
    taps: dict[str, int]
    generators: dict[str, dict[str, Any]]
    interrupted: list[str]
    interrupted_kw: float
    protection: list[dict[str, Any]]


class Unserved(Record):
    load: str
    kw: float
    reason: str
    limit: str


class PlanResult:
    """Printed, it is the switching order. In a notebook it draws itself."""

    def __init__(self, feeder: "Feeder", plan: "Plan", faults: frozenset[str], load_scale: float) -> None:
        self._feeder, self._plan, self._faults, self._load_scale = feeder, plan, faults, load_scale
        fields = self.to_dict()
        self.status: str = fields["status"]
        self.steps = [Step(step, actions=list(map(Action, step["actions"]))) for step in fields["steps"]]
        self.unserved = list(map(Unserved, fields["unserved"]))
        self.restored_kw: float = self.steps[-1].restored_kw
        """All the load that has supply after the last step, at nominal power."""

    def to_dict(self) -> dict[str, Any]:
        """The plan JSON."""
        return self._plan.to_json() | {"load_scale": self._load_scale}

    def __str__(self) -> str:
        from ssr.adapters.order import order_lines

        return "\n".join(order_lines(self._feeder, self._plan, self._faults))

    def __repr__(self) -> str:
        served = f"{self.restored_kw:,.0f} kW at step {len(self.steps)}"
        return f"<Plan for {self._plan.site}: {self.status}, {served}>"

    def _page(self) -> str:
        from ssr.adapters.web.report import render_plan

        return render_plan(self._feeder, self._plan, self._faults)

    def _repr_html_(self) -> str:
        return framed(self._page(), f"Plan for {self._plan.site}")


def plan(
    site: PathLike,
    faults: Iterable[str] = (),
    start: Literal["normal", "blackout"] = "normal",
    *,
    horizon: int | None = None,
    steps: int | None = None,
    whole: bool = False,
    load_scale: float = 1.0,
    csv: PathLike | None = None,
    html: PathLike | None = None,
) -> PlanResult:
    """Plan a switching order for a site file or a bundled case, checking each step in OpenDSS.

    The arguments are the options of `ssr plan`. Bad input raises `ssr.InputError`; a plan that fails does
    not, so look at its `status`.
    """
    from dataclasses import replace

    from ssr.adapters.export import write_page
    from ssr.adapters.opendss.compiling import thread_engine
    from ssr.adapters.order import write_order
    from ssr.adapters.outputs import check_outputs
    from ssr.adapters.sites import open_site
    from ssr.config.forecast import offline_forecast
    from ssr.config.schema import choice
    from ssr.formulation.feeder.site_binding import resolve_faults
    from ssr.formulation.planner import Planner
    from ssr.formulation.rolling import opening_state, roll

    if (chosen := choice(str(start), ("normal", "blackout"))) is None:
        raise InputError(f"start: must be 'normal' or 'blackout', not {start!r}")
    horizon = None if horizon is None else whole_number("horizon", horizon, 1, MAX_HORIZON)
    steps = None if steps is None else whole_number("steps", steps, 1, MAX_HORIZON if whole else MAX_STEPS)
    if whole and steps and steps != (horizon or steps):
        raise InputError(f"--whole plans the {horizon} steps of --horizon, so --steps cannot be {steps}")
    load_scale = scale_of_load(load_scale)
    table = None if csv is None else file_path("csv", csv)
    page = None if html is None else file_path("html", html)

    feeder, flow = open_site(file_path("site", site), thread_engine())
    check_outputs(feeder, table, page)
    faulted = resolve_faults(feeder, [faults] if isinstance(faults, str) else map(str, faults or ()))
    snapshot = opening_state(feeder, faulted, "blackout" if chosen == "blackout" else "normal", load_scale)
    snapshot = replace(snapshot, solar=offline_forecast(feeder.site))
    planner = Planner(feeder, flow)
    if whole:
        made = planner.plan(snapshot, horizon=horizon or steps, whole=True)
    else:
        made = roll(planner, snapshot, horizon=horizon, steps=steps)
    if load_scale != 1:
        scaled = f"planned for {load_scale:g} times the model's load; the kW of loads are given unscaled"
        made = replace(made, notes=(scaled, *made.notes))
    result = PlanResult(feeder, made, faulted, load_scale)
    if table:
        write_order(table, feeder, made, faulted)
    if page:
        write_page(page, result._page())
    return result

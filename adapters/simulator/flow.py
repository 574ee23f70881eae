"""Keeping the power flow up to date, and the time-delayed relays that watch it."""

from ssr.adapters.simulator.agenda import Agenda, Record
from ssr.adapters.simulator.demand import Demand, Sunshine
from ssr.adapters.simulator.gauges import RATING_TOLERANCE, Excess
from ssr.adapters.simulator.physics import Conditions, Physics
from ssr.adapters.simulator.switchgear import Switchgear
from ssr.adapters.simulator.truth import Truth
from ssr.config.scenario import Scenario
from ssr.config.site import Site

TRIPPING = ("overload", "reverse_power", "kva", "unbalance", "pickup")
"""The rest wear a unit or the network, but no relay would stop it."""


class Flow:
    def __init__(
        self,
        site: Site,
        scenario: Scenario,
        physics: Physics,
        truth: Truth,
        switchgear: Switchgear,
        agenda: Agenda,
        record: Record,
    ) -> None:
        self._physics, self._truth, self._switchgear = physics, truth, switchgear
        self._agenda, self._record = agenda, record
        self._step_s = site.control.step_s
        self._delay_s = scenario.protection.relay_delay_s or 0.8 * self._step_s
        self.demand = Demand(truth.model, scenario.cold_load or site.cold_load, truth.supplied, scenario.seed)
        self._sunshine = Sunshine(truth.model, site, scenario, agenda.now)
        self._solved: tuple[object, ...] = ()
        self._network: list[Excess] = []
        self._timing: dict[tuple[str, str, bool], float | None] = {}
        """For each broken limit, when it will count; None once it has."""
        self._metered_at = agenda.now
        self._excused = True
        self._last_command: str | None = None
        self._acting: list[str | None] = []
        self._commanded: str | None = None
        """The device whose command last changed the flow, unless an event has changed it since."""

    @property
    def timing(self) -> bool:
        """Whether a limit is broken that has yet to count."""
        return any(due is not None for due in self._timing.values())

    @property
    def strained(self) -> bool:
        return bool(self._timing)

    def follow_event(self) -> None:
        """The next change is no command's. It is forced on the units, and not held against their ramp."""
        self._acting.append(None)
        self._excused = True

    def follow_command(self, device: str, sheds: bool) -> None:
        self._acting.append(device)
        self._last_command = device
        self._excused |= sheds

    def meter(self, now: float) -> None:
        """Run the units' stores up to a time. Their output has been steady since the last call."""
        for unit in self._truth.units.values():
            if unit.mode:
                unit.run_for(now - self._metered_at)
        self._metered_at = now

    def update(self) -> None:
        while True:
            self._solve()
            if not (tripping := self._judge()):
                return
            for name, cause in tripping.items():
                if name in self._truth.units:
                    self._switchgear.trip_unit(name, cause.replace("_", " "))
                else:
                    self._switchgear.lock_out(name, "overcurrent")
            self._switchgear.follow()

    def _conditions(self) -> Conditions:
        truth, now = self._truth, self._agenda.now
        sun = self._sunshine.share(now)
        units = truth.units.items()
        return Conditions(
            closed=frozenset(truth.closed),
            open_poles=dict(truth.open_poles),
            live=truth.live,
            sound=truth.sound,
            substations=truth.live_substations,
            forming={name: unit.voltage_pu for name, unit in units if unit.mode == "forming"},
            following={name: unit.following_kva(sun) for name, unit in units if unit.mode == "following"},
            demand=self.demand.multiples(truth.supplied, now),
            generating=self._sunshine.generating(truth.live, now),
            sun=sun,
            taps={name: truth.taps[name] for name in truth.model.remote_taps},
        )

    def _solve(self) -> None:
        truth, now = self._truth, self._conditions()
        conducting = {name for name in now.closed if truth.is_live(name)}
        key = (conducting, now.substations, now.forming, now.following, now.demand.tobytes())
        key_all = (*key, now.open_poles, now.generating, now.sun, now.taps)
        if key_all != self._solved:
            self._solved = key_all
            self._commanded = self._acting[-1] if self._acting else self._commanded
            if not truth.islands:
                self._network = []
            elif self._physics.solve(now):
                self._read(now)
            else:
                self._network = [
                    Excess("collapse", "", "the power flow has no solution", not self._commanded)
                ]
        self._acting.clear()
        if self._excused:
            self._excused = False
            for unit in truth.units.values():
                unit.history.clear()

    def _read(self, conditions: Conditions) -> None:
        truth, now = self._truth, self._agenda.now
        self._network = self._physics.excesses(conditions.sound, bool(self._commanded))
        for name, pickup_a in truth.model.pickups_a.items():
            if (amps := max(self._physics.terminal(name).amps.values())) > pickup_a * (1 + RATING_TOLERANCE):
                text = f"{amps:.0f} A of load against a pickup of {pickup_a:.0f}"
                self._network.append(Excess("pickup", name, text, not self._commanded))
        truth.taps = {name: self._physics.tap(name) for name in truth.taps}
        for name in conditions.forming:
            truth.units[name].give(self._physics.forming_kva(name), now, self._step_s)
        for name, kva in conditions.following.items():
            phases = len(truth.units[name].machine.nodes)
            truth.units[name].give((kva / phases,) * phases, now, self._step_s)

    def _judge(self) -> dict[str, str]:
        """Time the broken limits. Return the units and switches that must trip, each with the cause."""
        now = self._agenda.now
        broken = {(excess.kind, "", excess.inherited): excess for excess in self._network}
        tripping = {}
        for name, unit in self._truth.units.items():
            if not unit.mode:
                continue
            if unit.grossly_overloaded():
                text = f"{unit.kva.real:.0f} kW against {unit.spec.p_kw[1]:.0f}"
                self._record.violation("overload", name, text, self._last_command)
                tripping[name] = "overload"
            elif (unit.empty and unit.kva.real > 0) or (unit.empty and unit.spec.kind != "storage"):
                self._record.violation("empty", name, "ran out while running", self._last_command)
                tripping[name] = "running out"
            else:
                broken |= {(excess.kind, name, False): excess for excess in unit.excesses(now, self._step_s)}
        self._timing = {key: due for key, due in self._timing.items() if key in broken}
        for key, excess in broken.items():
            if key not in self._timing:
                self._timing[key] = now + self._delay_s
                self._agenda.after(self._delay_s, lambda: None)
            elif (due := self._timing[key]) is not None and due <= now:
                self._timing[key] = None
                device = None if excess.inherited else self._last_command
                self._record.violation(excess.kind, excess.element, excess.text, device)
                if excess.kind in TRIPPING and self._truth.is_device(excess.element):
                    tripping[excess.element] = excess.kind
        return tripping

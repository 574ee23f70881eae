"""The parts of the core, wired together. Each owns its share of the state."""

from ssr.controller.demand.contradictions import Contradictions
from ssr.controller.demand.history import SupplyHistory
from ssr.controller.demand.meters import Meters
from ssr.controller.outage.faults import Faults
from ssr.controller.outage.indicators import Indicators
from ssr.controller.outage.integrity_poll import IntegrityPoll
from ssr.controller.outage.openings import Openings
from ssr.controller.outage.outage_reports import OutageReports
from ssr.controller.outage.settling import Settling
from ssr.controller.outage.tags import Tags
from ssr.controller.planning.cycles import Cycles
from ssr.controller.planning.return_to_normal import Return
from ssr.controller.planning.snapshots import Snapshots
from ssr.controller.state.context import State
from ssr.controller.state.positions import Positions
from ssr.controller.state.site_change import SiteChange
from ssr.controller.switching.commands import Commands
from ssr.controller.switching.sequencer import Sequencer


class Parts:
    def __init__(self, state: State) -> None:
        self.state = state
        self.site = SiteChange(state)
        self.poll = IntegrityPoll(state)
        self.positions = positions = Positions(state)
        self.indicators = indicators = Indicators(state)
        commands = Commands(state, positions)
        self.faults, self.tags = Faults(state), Tags(state)
        self.reports = OutageReports(state, self.faults, self.tags)
        self.openings = Openings(state, positions, indicators, self.faults)
        self.settling = Settling(state, positions, indicators, self.openings, commands)
        self.meters = Meters(state)
        self.supply = SupplyHistory(state, self.meters)
        self.back = Return(state, positions, commands)
        self.snapshots = Snapshots(state, self.supply, positions, self.back)
        self.flows = self.snapshots.flows
        self.contradictions = Contradictions(state, self.flows)
        self.sequencer = Sequencer(state, commands)
        self.cycles = Cycles(state, self.snapshots, self.sequencer, self.back, self.supply, self.flows)

    def hear_of_fault(self, element: str) -> None:
        state = self.state
        self.openings.hear_of_fault(element)
        # On a live block protection is about to act, and its reports may be just behind this one.
        if self.settling.busy or state.feeder.block_of[element] in state.status.energised:
            self.settling.stir()

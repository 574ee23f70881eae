"""The production planner, for runs in virtual time."""

from ssr.adapters.opendss.compiling import new_engine
from ssr.adapters.sites import open_site
from ssr.formulation.planner import Planner

NO_DEADLINE_S = 600.0
"""A solve that a slow machine cut short would not replay."""
SHARED_SITES = 4

_spare_engines = []
_shared = {}


class Planning:
    """One snapshot gives one plan, so each is solved once. That is most of the cost of a run."""

    def __init__(self, site):
        self._engine = _spare_engines.pop() if _spare_engines else new_engine()
        self.feeder, flow = open_site(site, self._engine)
        self._planner = Planner(self.feeder, flow, timer=lambda: 0.0)
        self._solved = {}

    def close(self):
        _spare_engines.append(self._engine)

    def plan(self, snapshot):
        alike = self._solved.setdefault((snapshot.closed, snapshot.faults), [])
        for known, plan in alike:
            if known == snapshot:
                return plan
        alike[:] = [(snapshot, self._planner.plan(snapshot, deadline_s=NO_DEADLINE_S)), *alike[:30]]
        return alike[0][1]


def shared_planning(site):
    """For runs that follow one another on the same site."""
    key = site.model_dump_json(exclude={"feeder": {"model"}}), site.feeder.model.read_text()
    _shared[key] = _shared.pop(key, None) or Planning(site)
    if len(_shared) > SHARED_SITES:
        _shared.pop(next(iter(_shared))).close()
    return _shared[key]

"""Sequential service restoration for distribution feeders and microgrids.

    import ssr

    plan = ssr.plan("ieee123", faults=["line.l53"])
    print(plan.restored_kw)

Only the names in `__all__` are public. The subpackages are internal, and change between releases.
"""

from ssr.adapters.api.checking import check
from ssr.adapters.api.planning import plan
from ssr.adapters.api.studying import study
from ssr.config.errors import InputError

__all__ = ["InputError", "check", "plan", "study"]

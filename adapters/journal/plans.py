"""Plans that a replay could not make again, because the deadline may have cut them short."""

from dataclasses import replace
from typing import Any

from pydantic import ConfigDict, TypeAdapter, ValidationError
from pydantic_core import to_jsonable_python

from ssr.formulation.plan import Plan


def repeatable(plan: Plan) -> bool:
    return plan.status in ("optimal", "infeasible")


def plan_to_record(plan: Plan) -> Any:
    bare = replace(plan, steps=tuple(replace(step, voltage_pu=None) for step in plan.steps))
    return to_jsonable_python(bare, fallback=lambda number: number.tolist())


def plan_from_record(record: Any) -> Plan | None:
    """None if it was written by a release whose plans had another form."""
    try:
        reader = TypeAdapter(list[Plan], config=ConfigDict(arbitrary_types_allowed=True))
        return reader.validate_python([record])[0]
    except ValidationError:
        return None

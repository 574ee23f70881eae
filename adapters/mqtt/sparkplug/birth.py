"""What a birth declares: the names, aliases and types on which later messages rely."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

from ssr.adapters.mqtt.sparkplug.schema import DataType
from ssr.adapters.mqtt.sparkplug.values import set_value, text
from ssr.config.places import Scalar


@dataclass(frozen=True, slots=True)
class Declared:
    name: bytes
    """Within its template, if it is a member of one."""
    alias: int | None
    datatype: int
    holder: str | None
    """The field in which the birth gave its value."""
    template_ref: bytes
    parent: "Declared | None"


def has_history(metrics: Iterable[Any]) -> bool:
    return any(metric.is_historical or has_history(metric.template_value.metrics) for metric in metrics)


class Birth:
    """Of one edge node or device. A member of a template instance is named `instance/member`."""

    def __init__(self, payload: Any) -> None:
        self.declared: dict[str, Declared] = {}
        self._names: dict[int, str] = {}
        self._declare(payload.metrics, "", None)

    def _declare(self, metrics: Iterable[Any], prefix: str, parent: Declared | None) -> None:
        for metric in metrics:
            template = metric.template_value
            if template.is_definition:
                continue
            name = prefix + text(metric.name)
            alias = metric.alias if metric.HasField("alias") else None
            self.declared[name] = Declared(
                metric.name, alias, metric.datatype, metric.WhichOneof("value"), template.template_ref, parent
            )
            if alias is not None:
                # An alias given twice names nothing: a guess could read or move the wrong device.
                self._names[alias] = name if self._names.get(alias, name) == name else ""
            self._declare(template.metrics, f"{name}/", self.declared[name])

    def named(
        self, metrics: Iterable[Any], prefix: str = "", old: bool = False
    ) -> Iterator[tuple[str, Any, bool]]:
        """Each value with its full name, which is empty for an unknown alias, and whether it is history."""
        for metric in metrics:
            if metric.template_value.is_definition:
                continue
            if metric.name:
                name = prefix + text(metric.name)
            else:
                name = self._names.get(metric.alias, "") if metric.HasField("alias") else ""
            if name and metric.HasField("template_value"):
                yield from self.named(metric.template_value.metrics, f"{name}/", old or metric.is_historical)
            else:
                yield name, metric, old or metric.is_historical

    def write(self, payload: Any, name: str, value: Scalar) -> None:
        """Add a metric to a command. Raise ValueError if the birth does not allow it."""
        if name not in self.declared:
            raise ValueError("its birth has no such metric")
        declared = self.declared[name]
        metric = self._add(payload, declared)
        set_value(metric, declared.datatype, value)
        if declared.datatype == DataType.UINT32:
            # Some of Eclipse Tahu's libraries keep this type in the 64-bit field, and read the other as 0.
            if declared.holder not in ("int_value", "long_value"):
                raise ValueError("a UInt32 needs a value in its birth, to show which field the node reads")
            setattr(metric, declared.holder, metric.int_value)

    def _add(self, payload: Any, declared: Declared) -> Any:
        holder = self._add(payload, declared.parent).template_value if declared.parent else payload
        metric = holder.metrics.add(timestamp=payload.timestamp, datatype=declared.datatype)
        if declared.alias is not None and self._names[declared.alias]:
            metric.alias = declared.alias
        else:
            metric.name = declared.name
        if declared.datatype == DataType.TEMPLATE:
            metric.template_value.template_ref = declared.template_ref
            metric.template_value.is_definition = False
        return metric

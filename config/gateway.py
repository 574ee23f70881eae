"""The site file's `[gateway]` table: how the field's messages are spelled."""

from typing import Annotated, Literal, Self

from pydantic import StringConstraints, model_validator

from ssr.config.schema import FilePath, Name, Section

Text = Annotated[str, StringConstraints(strip_whitespace=True)]
CodecName = Literal["native", "mapped", "sparkplug"]


class PointRow(Section):
    """A row of the point map as it was written. `config.pointmap` gives it its meaning."""

    device: Name
    field: Name
    topic: Text = ""
    path: Text = ""
    scale: float = 1.0
    invert: bool = False
    values: Text = ""
    time: Text = ""
    quality: Text = ""


class Gateway(Section):
    codec: CodecName = "native"
    points: FilePath | None = None
    point: tuple[PointRow, ...] = ()
    host_id: Text | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        mapped = self.points is not None or bool(self.point)
        if mapped and self.codec == "native":
            raise ValueError('a point map needs codec = "mapped" or "sparkplug"')
        if not mapped and self.codec != "native":
            raise ValueError(
                f'codec = "{self.codec}" needs a point map: a file in points, or [[gateway.point]]'
            )
        if self.host_id is not None and self.codec != "sparkplug":
            raise ValueError('host_id is only for codec = "sparkplug"')
        if self.host_id is not None and ("/" in self.host_id or not is_topic(self.host_id)):
            raise ValueError(
                "host_id is used in a topic, so it must be printable text without '/', '+' or '#'"
            )
        return self


def is_topic(text: str) -> bool:
    """Whether it names one MQTT topic, and so can be both published and subscribed to."""
    return 0 < len(text) <= 1024 and text.isprintable() and "+" not in text and "#" not in text

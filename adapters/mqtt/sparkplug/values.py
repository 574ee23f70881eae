"""A metric's value, by its declared type."""

import struct
from collections.abc import Mapping
from typing import Any

from ssr.adapters.mqtt.sparkplug.schema import DataType
from ssr.config.places import Scalar

_SIGNED: Mapping[int, int] = {DataType.INT8: 8, DataType.INT16: 16, DataType.INT32: 32, DataType.INT64: 64}
_UNSIGNED: Mapping[int, int] = {
    DataType.UINT8: 8,
    DataType.UINT16: 16,
    DataType.UINT32: 32,
    DataType.UINT64: 64,
    DataType.DATETIME: 64,
}
_PACKED: Mapping[int, str] = dict(
    zip(range(DataType.INT8_ARRAY, DataType.DOUBLE_ARRAY + 1), "bhiqBHIQfd", strict=True)
)
"""Arrays of signed and unsigned integers and of floats, by their `struct` codes. All are little-endian."""


def text(raw: bytes) -> str:
    return raw.decode(errors="replace")


def get_value(metric: Any, datatype: int) -> Scalar | list[Scalar] | None:
    """None if it is null, or of a type that no point can have."""
    holder = metric.WhichOneof("value")
    if metric.is_null or holder in (None, "template_value"):
        return None
    value: Scalar | bytes = getattr(metric, holder)
    if isinstance(value, bytes):
        return _phases(value, datatype) if holder == "bytes_value" else text(value)
    if datatype in _SIGNED and type(value) is int:
        # The wire is unsigned. Some senders extend the sign of a short integer to 32 bits, and some do not.
        half = 1 << (_SIGNED[datatype] - 1)
        return (value + half) % (2 * half) - half
    return value


def _phases(packed: bytes, datatype: int) -> list[Scalar]:
    """An array with a value for each phase. Any other is given as empty, which no point takes."""
    if datatype == DataType.BOOLEAN_ARRAY:
        # A count, and then the bits from the highest down.
        count = int.from_bytes(packed[:4], "little") if len(packed) > 4 else 0
        return [bool(packed[4] & 0x80 >> bit) for bit in range(count)] if count <= 3 else []
    layouts = (f"<{count}{_PACKED[datatype]}" for count in (1, 2, 3) if datatype in _PACKED)
    return next(
        (list(struct.unpack(each, packed)) for each in layouts if struct.calcsize(each) == len(packed)), []
    )


def set_value(metric: Any, datatype: int, value: Scalar) -> None:
    """Raise ValueError if the type cannot hold it. Only a fraction is rounded: nothing wraps."""
    metric.datatype = datatype
    bits = _SIGNED.get(datatype) or _UNSIGNED.get(datatype)
    if datatype in (DataType.STRING, DataType.TEXT, DataType.UUID):
        metric.string_value = (str(value).lower() if isinstance(value, bool) else str(value)).encode()
    elif isinstance(value, str):
        raise ValueError(f"it takes no text such as {value!r}: give the point values")
    elif datatype == DataType.BOOLEAN and value in (0, 1):
        metric.boolean_value = bool(value)
    elif datatype in (DataType.FLOAT, DataType.DOUBLE):
        setattr(metric, "float_value" if datatype == DataType.FLOAT else "double_value", float(value))
    elif bits and 0 <= round(value) + (1 << bits - 1) * (datatype in _SIGNED) < 1 << bits:
        setattr(metric, "long_value" if bits == 64 else "int_value", round(value) % (1 << max(bits, 32)))
    else:
        raise ValueError(f"its data type, {datatype}, cannot hold {value}")

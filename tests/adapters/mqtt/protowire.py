"""Sparkplug payloads byte by byte, so that the tests do not lean on the schema under test."""

import struct

INT8, INT16, INT32, UINT8, UINT32, FLOAT, DOUBLE, BOOLEAN, STRING, TEMPLATE = 1, 2, 3, 5, 7, 9, 10, 11, 12, 19


def varint(number):
    low, rest = number & 0x7F, number >> 7
    return bytes([low | 0x80]) + varint(rest) if rest else bytes([low])


def field(number, value):
    if value is None:
        return b""
    if isinstance(value, int):
        return varint(number << 3) + varint(value)
    data = value.encode() if isinstance(value, str) else value
    return varint(number << 3 | 2) + varint(len(data)) + data


def metric(name=None, value=None, *, alias=None, datatype=None, quality=None, historical=None, ts=None):
    """A list is a template's members, and None is null."""
    head = field(1, name) + field(2, alias) + field(3, ts) + field(4, datatype) + field(5, historical)
    if quality is not None:
        head += field(9, field(1, "Quality") + field(2, field(1, INT32) + field(3, quality)))
    if isinstance(value, float):
        return head + (
            b"\x65" + struct.pack("<f", value) if datatype == FLOAT else b"\x69" + struct.pack("<d", value)
        )
    if isinstance(value, list):
        return head + field(
            18, b"".join(field(2, member) for member in value) + field(4, "Type") + field(5, 0)
        )
    return head + (field(7, 1) if value is None else field({bool: 14, int: 10, str: 15}[type(value)], value))


def bd_seq(number):
    return field(1, "bdSeq") + field(4, 4) + field(11, number)


def payload(seq, *metrics, ts=1_800_000_000_000):
    return field(1, ts) + b"".join(field(2, each) for each in metrics) + field(3, seq)

"""The part of the Sparkplug B payload that we use, by the specification's field numbers.

It is built at run time, since generated code is tied to one range of protobuf versions. Text is declared as
bytes, which is the same on the wire, because the runtimes differ over text that is not UTF-8.
"""

from enum import IntEnum
from typing import Any

from ssr.config.errors import InputError

try:
    from google.protobuf import descriptor_pb2, descriptor_pool, message_factory
except ImportError:
    raise InputError("Sparkplug needs its extra: pip install 'ssr-controller[sparkplug]'") from None

NAMESPACE = "spBv1.0"
REBIRTH = "Node Control/Rebirth"
BD_SEQ = "bdSeq"
QUALITY = "Quality"
BAD, GOOD, STALE = 0, 192, 500


class DataType(IntEnum):
    INT8 = 1
    INT16 = 2
    INT32 = 3
    INT64 = 4
    UINT8 = 5
    UINT16 = 6
    UINT32 = 7
    UINT64 = 8
    FLOAT = 9
    DOUBLE = 10
    BOOLEAN = 11
    STRING = 12
    DATETIME = 13
    TEXT = 14
    UUID = 15
    TEMPLATE = 19
    INT8_ARRAY = 22
    DOUBLE_ARRAY = 31
    BOOLEAN_ARRAY = 32


# Name: (number, type). A type in a list repeats, and the fields named *_value exclude one another.
_MESSAGES: dict[str, dict[str, tuple[int, str | list[str]]]] = {
    "Payload": {
        "timestamp": (1, "uint64"),
        "metrics": (2, ["Metric"]),
        "seq": (3, "uint64"),
        "uuid": (4, "bytes"),
        "body": (5, "bytes"),
    },
    "Metric": {
        "name": (1, "bytes"),
        "alias": (2, "uint64"),
        "timestamp": (3, "uint64"),
        "datatype": (4, "uint32"),
        "is_historical": (5, "bool"),
        "is_null": (7, "bool"),
        "properties": (9, "PropertySet"),
        "int_value": (10, "uint32"),
        "long_value": (11, "uint64"),
        "float_value": (12, "float"),
        "double_value": (13, "double"),
        "boolean_value": (14, "bool"),
        "string_value": (15, "bytes"),
        "bytes_value": (16, "bytes"),
        "template_value": (18, "Template"),
    },
    "Template": {"metrics": (2, ["Metric"]), "template_ref": (4, "bytes"), "is_definition": (5, "bool")},
    "PropertySet": {"keys": (1, ["bytes"]), "values": (2, ["PropertyValue"])},
    "PropertyValue": {"type": (1, "uint32"), "int_value": (3, "uint32"), "long_value": (4, "uint64")},
}


def _payload_class() -> Any:
    file = descriptor_pb2.FileDescriptorProto(name="sparkplug.proto", package="sparkplug", syntax="proto2")
    for message_name, fields in _MESSAGES.items():
        message = file.message_type.add(name=message_name)
        for name, (number, kind) in fields.items():
            field = message.field.add(name=name, number=number)
            field.label = field.LABEL_REPEATED if isinstance(kind, list) else field.LABEL_OPTIONAL
            single = kind[0] if isinstance(kind, list) else kind
            if single in _MESSAGES:
                field.type, field.type_name = field.TYPE_MESSAGE, f".sparkplug.{single}"
            else:
                field.type = getattr(field, f"TYPE_{single.upper()}")
            if name.endswith("_value"):
                if not message.oneof_decl:
                    message.oneof_decl.add(name="value")
                field.oneof_index = 0
    pool = descriptor_pool.DescriptorPool()
    pool.AddSerializedFile(file.SerializeToString())
    return message_factory.GetMessageClass(pool.FindMessageTypeByName("sparkplug.Payload"))


Payload = _payload_class()


def topic_of(address: str, kind: str) -> str:
    """The topic of a BIRTH, DEATH, DATA or CMD for `group/node` or `group/node/device`."""
    group, _, rest = address.partition("/")
    return f"{NAMESPACE}/{group}/{'D' if '/' in rest else 'N'}{kind}/{rest}"


def node_of(address: str) -> str:
    return "/".join(address.split("/")[:2])

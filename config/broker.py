"""The site file's `[broker]` table."""

from config.schema import Section


class Broker(Section):
    url: str = "mqtt://127.0.0.1:1883"

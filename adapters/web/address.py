"""Where the live page listens."""

import ipaddress
from dataclasses import dataclass

from ssr.config.errors import InputError


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"


@dataclass(frozen=True, slots=True)
class Address:
    host: str
    port: int

    @property
    def url(self) -> str:
        return (
            f"http://[{self.host}]:{self.port}/" if ":" in self.host else f"http://{self.host}:{self.port}/"
        )


def parse_address(text: str) -> Address:
    """Read `[HOST:]PORT`. A port alone is on loopback, and port 0 is any that is free."""
    host, _, port = text.strip().rpartition(":")
    if not (port.isdecimal() and int(port) <= 65535) or "/" in host:
        raise InputError(f"{text!r} is not an address to listen on: give PORT or HOST:PORT, such as 8080")
    return Address(host.strip("[]") or "127.0.0.1", int(port))

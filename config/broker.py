"""The site file's `[broker]` table."""

from dataclasses import dataclass, field
from typing import Annotated, Literal, Self
from urllib.parse import unquote, urlsplit

from pydantic import Field, SecretStr, field_validator, model_validator

from ssr.config.errors import InputError
from ssr.config.schema import FilePath, Section

_PORTS = {"mqtt": 1883, "mqtts": 8883}


@dataclass(frozen=True)
class Address:
    """A broker's URL in parts. It prints without the user or the password."""

    host: str
    port: int
    tls: bool
    username: str | None = None
    password: str | None = field(default=None, repr=False)

    def __str__(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"{'mqtts' if self.tls else 'mqtt'}://{host}:{self.port}"


def _parse(url: str) -> Address:
    # No message quotes the URL, since a mistyped one may hold a password anywhere.
    try:
        parts = urlsplit(url.strip())
        port = parts.port
    except ValueError:
        raise ValueError("must be mqtt://host:port or mqtts://host:port, with a port up to 65535") from None
    if parts.scheme not in _PORTS or not parts.hostname or port == 0:
        raise ValueError("must be mqtt://host:port or mqtts://host:port")
    if parts.path.strip("/") or parts.query or parts.fragment:
        raise ValueError("must end after host:port; in a password, write / ? and # as %2F %3F and %23")
    return Address(
        host=parts.hostname,
        port=port or _PORTS[parts.scheme],
        tls=parts.scheme == "mqtts",
        username=unquote(parts.username) if parts.username else None,
        password=unquote(parts.password) if parts.password else None,
    )


class Broker(Section):
    url: SecretStr = SecretStr("mqtt://127.0.0.1:1883")
    username: str | None = None
    password_file: FilePath | None = None
    ca_file: FilePath | None = None
    """The authority that signed the broker's certificate. Default: those the system trusts."""
    cert_file: FilePath | None = None
    key_file: FilePath | None = None
    protocol: Literal["5", "3.1.1"] | None = None
    """Default: 5, or 3.1.1 if the broker does not speak it."""
    keepalive_s: Annotated[int, Field(ge=1, le=600)] = 10

    @model_validator(mode="before")
    @classmethod
    def _hide_url(cls, table: object) -> object:
        """Before it is checked, since an error quotes the value that it found."""
        if isinstance(table, dict) and isinstance(table.get("url"), str):
            return {**table, "url": SecretStr(table["url"])}
        return table

    @field_validator("url")
    @classmethod
    def _well_formed(cls, url: SecretStr) -> SecretStr:
        _parse(url.get_secret_value())
        return url

    @field_validator("protocol", mode="before")
    @classmethod
    def _five(cls, protocol: object) -> object:
        return "5" if protocol == 5 else protocol

    @model_validator(mode="after")
    def _key_has_certificate(self) -> Self:
        if self.key_file and not self.cert_file:
            raise ValueError("key_file needs cert_file")
        return self

    @property
    def address(self) -> Address:
        return _parse(self.url.get_secret_value())

    def at(self, url: str | None) -> Self:
        """These settings, with the URL of a `--broker` option if one was given."""
        if url is None:
            return self
        try:
            _parse(url)
        except ValueError as error:
            raise InputError(f"--broker {error}") from None
        return self.model_copy(update={"url": SecretStr(url)})

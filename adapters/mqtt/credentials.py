"""Who we are to the broker, and how we know that it is the broker."""

import os
import ssl
from dataclasses import dataclass, field
from pathlib import Path

from ssr.config.broker import Broker
from ssr.config.errors import InputError


@dataclass(frozen=True)
class Credentials:
    username: str | None
    password: str | None = field(repr=False)
    tls: ssl.SSLContext | None


def load_credentials(broker: Broker) -> Credentials:
    """The URL comes first, then the environment, then the site file, which several users may share."""
    address = broker.address
    username = address.username or os.environ.get("SSR_BROKER_USERNAME") or broker.username
    password = address.password or os.environ.get("SSR_BROKER_PASSWORD")
    path = os.environ.get("SSR_BROKER_PASSWORD_FILE") or broker.password_file
    if not password and path:
        password = _read_password(Path(path))
    if password and not username:
        raise InputError("the broker's password needs a user: set broker.username or SSR_BROKER_USERNAME")
    if certificate := os.environ.get("SSR_BROKER_CERT_FILE"):
        key = os.environ.get("SSR_BROKER_KEY_FILE")
        broker = broker.model_copy(update={"cert_file": Path(certificate), "key_file": key and Path(key)})
    if not address.tls and (broker.ca_file or broker.cert_file):
        raise InputError(f"a certificate is configured, but {address} has no TLS: use mqtts://")
    return Credentials(username, password, _tls(broker) if address.tls else None)


def _read_password(path: Path) -> str:
    try:
        password = path.read_text(encoding="utf-8-sig").rstrip("\r\n")
    except OSError as error:
        raise InputError(f"{path}: cannot read the broker's password: {error.strerror}") from None
    except UnicodeError:
        raise InputError(f"{path}: the broker's password must be saved as UTF-8") from None
    if not password:
        raise InputError(f"{path}: the broker's password file is empty")
    return password


def _tls(broker: Broker) -> ssl.SSLContext:
    """The chain and the host name are always verified; no setting turns that off."""
    try:
        context = ssl.create_default_context(cafile=broker.ca_file)
    except OSError as error:
        raise InputError(f"{broker.ca_file}: cannot load broker.ca_file: {error.strerror}") from None
    if broker.cert_file:
        try:
            # Without a passphrase to try, OpenSSL would prompt for one and a service would hang.
            context.load_cert_chain(broker.cert_file, broker.key_file or None, password="")
        except OSError as error:
            raise InputError(
                f"{broker.cert_file}: cannot load this certificate with its key, which must be PEM with "
                f"no passphrase: {error.strerror}"
            ) from None
    return context

"""Who may ask the server. It needs no extra, so that the command can refuse early."""

import base64
import contextlib
import ipaddress
import re
import secrets
from collections.abc import Mapping

from gps_keras.utils.errors import InputError


def is_loopback(host: str) -> bool:
    """No name is looked up: whoever owns a name can point it at this machine."""
    with contextlib.suppress(ValueError):
        return ipaddress.ip_address(host).is_loopback
    return host.lower() == "localhost"


def names_loopback(host_header: str) -> bool:
    return is_loopback(re.sub(r":\d+$", "", host_header).removeprefix("[").removesuffix("]"))


def is_from_another_site(headers: Mapping[str, str]) -> bool:
    """A browser says so in one of two headers. Other clients send neither."""
    if site := headers.get("sec-fetch-site"):
        return site not in ("same-origin", "none")
    return "origin" in headers and headers["origin"].partition("://")[2] != headers.get("host")


def site_of(address: str) -> str:
    """As a browser names a site: in lower case, with no path and no usual port."""
    site = re.fullmatch(r"(https?://(?:[a-z0-9._-]+|\[[0-9a-f:]+\]))(:\d+)?/?", address.lower())
    if not site:
        raise InputError(
            f"--allow_origin is {address!r}. Name one site, as in https://example.org or "
            "http://localhost:3000, with no path and no *."
        )
    usual = ":443" if site[1].startswith("https") else ":80"
    return site[1] + (site[2] if site[2] not in (None, usual) else "")


def holds_token(authorization: str, token: str) -> bool:
    """A program sends it as a bearer token, and a browser as the password of any user."""
    scheme, _, given = authorization.partition(" ")
    found = given.encode("latin-1") if scheme.lower() == "bearer" else b""
    if scheme.lower() == "basic":
        with contextlib.suppress(ValueError):
            found = base64.b64decode(given).partition(b":")[2]
    return secrets.compare_digest(found, token.encode())

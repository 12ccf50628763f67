"""Joining a Ray cluster. Importing this without Ray says how to install it."""

import logging
import socket
import urllib.parse

from gps_keras.utils.errors import InputError, install_extra
from gps_keras.utils.text import reason

try:
    import ray
except ImportError:
    raise InputError.of("{--ray_address} needs Ray. {it}", it=install_extra("ray")) from None

_SECONDS_TO_CONNECT = 10


def connect(address: str) -> None:
    try:
        if address != "auto":
            # Ray itself would go on trying for minutes.
            socket.create_connection(_host_and_port(address), _SECONDS_TO_CONNECT).close()
        ray.init(address, logging_level=logging.ERROR, log_to_driver=False)
    except ray.exceptions.AuthenticationError as error:
        raise InputError(
            f"The Ray cluster at {address} wants a token, and this machine has none that fits. "
            "Copy the head's ~/.ray/auth_token here, or set RAY_AUTH_TOKEN."
        ) from error
    except (OSError, RuntimeError, ValueError) as error:
        raise InputError.of(
            "Cannot join a Ray cluster at {--ray_address}={address}: {why}.\n"
            "Start one with `ray start --head`, or leave it out to run on this machine.",
            address=address,
            why=reason(error),
        ) from error


def _host_and_port(address: str) -> tuple[str, int]:
    parts = urllib.parse.urlsplit(f"//{address}")
    if not parts.hostname or not parts.port or parts.path:
        raise ValueError("it is neither HOST:PORT nor auto")
    return parts.hostname, parts.port

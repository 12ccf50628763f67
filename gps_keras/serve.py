"""Serves a model over HTTP, with a page on which to teach it. The model is made if it is missing.

Usage: python -m gps_keras.serve --model=DIR [flags]
"""

import importlib.util
import logging
import os
import socket
import sys
from collections.abc import Sequence

from absl.flags import FlagValues

from gps_keras.cli.flags import Flag, require_only_flags
from gps_keras.cli.models import MODEL_FOLDER, model_flags, model_to_serve
from gps_keras.cli.running import run_command
from gps_keras.methods.settings import MODEL_SETTINGS
from gps_keras.server.access import is_loopback, site_of
from gps_keras.utils.errors import InputError, install_extra, require_number
from gps_keras.utils.system import return_freed_memory
from gps_keras.utils.text import printable, reason

_NEEDS = "fastapi", "prometheus_client", "python_multipart", "uvicorn"
_FLAGS = {
    "model": MODEL_FOLDER,
    "host": Flag(
        "The address to listen on. Any but loopback needs --token. Default: 127.0.0.1.", "127.0.0.1"
    ),
    "port": Flag("0 takes a free one. Default: 8000.", 8000),
    "token": Flag("A secret that every route but /health then needs. Default: $GPS_KERAS_TOKEN."),
    "read_only": Flag("Serve predictions alone.", False),
    "allow_origin": Flag("A site whose pages may call the server. Can be repeated.", []),
    **model_flags(*MODEL_SETTINGS, "continue_from"),
}


def main(argv: Sequence[str]) -> int:
    return run_command(argv, __doc__, _FLAGS, _serve)


def _serve(values: FlagValues, arguments: list[str]) -> None:
    require_only_flags(arguments)
    if not values.model:
        raise InputError("Give --model=DIR.")
    require_number("--port", values.port, 0, 65535)
    given = os.getenv("GPS_KERAS_TOKEN") if values.token is None else values.token
    if not (token := (given or "").strip()) and given is not None:
        raise InputError("The token is empty. Set --token or GPS_KERAS_TOKEN, or leave both out.")
    if not token and not is_loopback(values.host):
        raise InputError(f"--host={values.host} is open to others. Set --token or GPS_KERAS_TOKEN.")
    origins = list(map(site_of, values.allow_origin))
    if not all(map(importlib.util.find_spec, _NEEDS)):
        raise InputError(f"serve needs FastAPI and uvicorn. {install_extra('serve')}")
    from gps_keras.server.app import make_app
    from gps_keras.server.connections import make_server

    return_freed_memory()
    with _listening(values.host, values.port) as listener:
        shared = model_to_serve(values)
        app = make_app(shared, token, values.read_only, values.plugin or "", origins)
        host = f"[{values.host}]" if ":" in values.host else values.host
        address = f"http://{host}:{listener.getsockname()[1]}/"
        print(printable(f"Serving {shared.place} at {address} until Ctrl+C."), flush=True)
        logging.basicConfig(handlers=[app.state.log])
        make_server(app).run([listener])


def _listening(host: str, port: int) -> socket.socket:
    """Comes before the model, so that a port in use is reported at once."""
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        listener = socket.create_server((host, port), family=family)
    except OSError as error:
        cause = f"Cannot listen on port {port} of {host}: {reason(error.__context__ or error)}"
        raise InputError(f"{cause}. Choose another --port or --host.") from None
    # Otherwise each answer's body waits 40 ms for the client to acknowledge its headers.
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener


if __name__ == "__main__":
    sys.exit(main(sys.argv))

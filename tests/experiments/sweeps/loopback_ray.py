"""A Ray cluster that talks to nothing but this machine's loopback address."""

import contextlib
import json
import os
import secrets
import socket
import subprocess
import sys
import tempfile
from pathlib import Path

import psutil

from tests.experiments.sweeps.harness import kill_trees


def held_port():
    """A socket that keeps a port to itself and refuses every connection."""
    holder = socket.socket()
    holder.bind(("127.0.0.1", 0))
    return holder


def address_of(holder):
    return f"127.0.0.1:{holder.getsockname()[1]}"


class LoopbackCluster:
    """A head with one CPU. Drivers must run with `environment` too."""

    def __init__(self, stack: contextlib.ExitStack):
        # Not pytest's folder, whose path is too long for a socket.
        home = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="ray")))
        # Without this file the head probes three clouds' metadata addresses, statistics or not.
        (home / "ray_bootstrap_config.yaml").write_text("{}")
        inherited = {
            name: value
            for name, value in os.environ.items()
            if not name.startswith("RAY_")
            and not name.lower().endswith("_proxy")
            and name != "CUDA_VISIBLE_DEVICES"
        }
        self.environment = inherited | {
            "HOME": str(home),
            "RAY_TMPDIR": str(home),
            "RAY_AUTH_MODE": "token",
            "RAY_AUTH_TOKEN": secrets.token_hex(32),
            "RAY_USAGE_STATS_ENABLED": "0",
            # The head still reports that statistics are off.
            "RAY_USAGE_STATS_REPORT_URL": f"http://{address_of(stack.enter_context(held_port()))}",
            # On any system, this stops Ray finding its own address by way of a public DNS server.
            "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
            "RAY_health_check_initial_delay_ms": "0",
            "RAY_health_check_period_ms": "500",
        }
        self._nodes = psutil.Popen(
            [sys.executable, Path(__file__).with_name("ray_nodes.py")],
            env=self.environment,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
            start_new_session=True,
        )
        stack.enter_context(self._nodes)
        # `ray stop` would end every Ray process on the machine.
        stack.callback(kill_trees, [self._nodes])
        self.add_node()

    def add_node(self, gpus=0, **variables):
        """Returns the node's processes."""
        print(
            json.dumps({"gpus": gpus, "variables": variables}), file=self._nodes.stdin, flush=True
        )
        reply = json.loads(next(line for line in self._nodes.stdout if line.startswith("{")))
        self.address = reply["address"]
        return [psutil.Process(pid) for pid in reply["pids"]]

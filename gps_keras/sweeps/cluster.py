"""Running attempts as tasks on a Ray cluster."""

import logging
import socket
import sys
import urllib.parse
from typing import Any

from gps_keras.sweeps import attempt as attempt_module
from gps_keras.sweeps.attempt import Attempt, Outcome
from gps_keras.sweeps.resources import Resources, thread_variables
from gps_keras.utils.errors import InputError

try:
    import ray
except ImportError:
    raise InputError(
        '--ray_address needs Ray. Install the extra (pip install ".[ray]" in the checkout), or '
        "leave the flag out to run on this machine."
    ) from None

_SECONDS_TO_CONNECT = 10


class RayPool:
    """A `Pool` that hands Ray every run at once, so that an autoscaler sees the whole demand."""

    def __init__(self, resources: Resources) -> None:
        address = str(resources.ray_address)
        _connect(address)
        cpus, gpus = resources.cpus_per_run or 1, resources.gpus_per_run
        nodes = [node["Resources"] for node in ray.nodes() if node["Alive"]]
        if gpus is None:
            gpus = 1 if any(node.get("GPU") for node in nodes) else 0
        self._variables = thread_variables(cpus) | ({} if gpus else {"CUDA_VISIBLE_DEVICES": ""})
        ray.cloudpickle.register_pickle_by_value(attempt_module)
        # The scheduler retries, so that a lost node and a crash count alike and are both shown.
        self._task = ray.remote(num_cpus=cpus, num_gpus=gpus, max_retries=0)(Attempt.run_on_node)
        self._names: dict[Any, str] = {}
        self.size = resources.workers or sys.maxsize
        self.description = (
            f"on Ray at {address} (nodes: {len(nodes)}; CPUs each: {cpus}; GPUs each: {gpus:g})"
        )
        if not any(node.get("CPU", 0) >= cpus and node.get("GPU", 0) >= gpus for node in nodes):
            self.description += ". No node has that much, so the runs wait for one to join"

    def submit(self, name: str, attempt: Attempt) -> None:
        self._names[self._task.options(name=name).remote(attempt, self._variables)] = name

    def ended(self) -> list[tuple[str, Outcome]]:
        ready, _ = ray.wait(list(self._names), num_returns=len(self._names), timeout=0)
        return [(self._names.pop(task), _outcome(task)) for task in ready]

    def stop(self) -> None:
        # The waiting ones first, or they would take the place of those that stop.
        for task in reversed(self._names):
            ray.cancel(task)

    def close(self) -> None:
        ray.shutdown()


def _connect(address: str) -> None:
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
        reason = str(error).strip().partition("\n")[0].rstrip(".")
        raise InputError(
            f"Cannot join a Ray cluster at --ray_address={address}: {reason}.\n"
            "Start one with `ray start --head`, or leave the flag out to run on this machine."
        ) from error


def _host_and_port(address: str) -> tuple[str, int]:
    parts = urllib.parse.urlsplit(f"//{address}")
    if not parts.hostname or not parts.port or parts.path:
        raise ValueError("it is neither HOST:PORT nor auto")
    return parts.hostname, parts.port


def _outcome(task: Any) -> Outcome:
    try:
        outcome = ray.get(task)
    except ray.exceptions.RayTaskError as error:
        return Outcome(1, f"The node could not start the run: {error.cause}")
    except ray.exceptions.RayError as error:
        return Outcome(None, f"Its Ray worker or node was lost ({type(error).__name__}).")
    return Outcome(outcome.status, outcome.cause)

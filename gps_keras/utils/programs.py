"""Asking programs that this machine may not have."""

import subprocess


def output_of(*command: str, timeout: float = 10) -> str:
    """What the program prints. Nothing, if it is missing, fails or takes too long."""
    try:
        return subprocess.check_output(command, text=True, stderr=subprocess.PIPE, timeout=timeout)
    except (OSError, subprocess.SubprocessError):
        return ""

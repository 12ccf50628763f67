"""Paths as users type them, and this machine's processor and programs."""

import ctypes
import functools
import os
import platform
import stat
import subprocess
import sys
from pathlib import Path

from gps_keras.utils.errors import ModelError

LARGE_BLOCK = 2**22
# M_MMAP_THRESHOLD, M_TRIM_THRESHOLD and M_ARENA_MAX.
_MALLOC_OPTIONS = {-3: LARGE_BLOCK, -1: 4 * LARGE_BLOCK, -8: 1}
_CPU_INFO = Path("/proc/cpuinfo")
_BFLOAT16_FLAGS = {"avx512_bf16", "amx_bf16", "bf16"}  # The last is Arm's.


def expanded(path: Path | str) -> Path:
    """Fills in `~`, which the shell leaves alone after `--flag=`. An unknown user's stays."""
    return Path(os.path.expanduser(path))  # noqa: PTH111


def absolute(path: Path | str) -> Path:
    """Also works from another folder. Links are kept, since their names are the user's."""
    return Path(os.path.abspath(expanded(path)))  # noqa: PTH100


def regular(path: Path) -> Path:
    """Refuses a pipe or a device, or a link to one, since reading it may never end."""
    if not stat.S_ISREG(path.stat().st_mode):
        raise ModelError(f"{path} is not a regular file. Restore it.")
    return path


def output_of(*command: str, timeout: float = 10) -> str:
    """What the program prints. Nothing, if it is missing, fails or takes too long."""
    try:
        return subprocess.check_output(command, text=True, stderr=subprocess.PIPE, timeout=timeout)
    except (OSError, subprocess.SubprocessError):
        return ""


def available_cores() -> int:
    """Within the process's affinity and its container's quota."""
    import joblib

    return joblib.cpu_count()


@functools.cache
def has_bfloat16() -> bool:
    """Whether the processor multiplies in bfloat16. False where the system does not say."""
    if sys.platform == "darwin":
        return output_of("/usr/sbin/sysctl", "-n", "hw.optional.arm.FEAT_BF16").strip() == "1"
    try:
        return not _BFLOAT16_FLAGS.isdisjoint(_CPU_INFO.read_text(errors="replace").split())
    except OSError:
        return False


def convolves_in_bfloat16() -> bool:
    """Whether TensorFlow trains convolutions with those instructions: only in oneDNN, on x86."""
    uses_onednn = os.environ.get("TF_ENABLE_ONEDNN_OPTS", "1").lower() not in ("0", "false")
    return has_bfloat16() and uses_onednn and platform.machine() == "x86_64"


def return_freed_memory() -> None:
    """Each `LARGE_BLOCK`, from now on. glibc would keep it for the thread that has freed it."""
    if platform.libc_ver()[0] == "glibc":
        # Smaller blocks are reused, since mapping each anew would slow ordinary photos down.
        for option, value in _MALLOC_OPTIONS.items():
            ctypes.CDLL(None).mallopt(option, value)

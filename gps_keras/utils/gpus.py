"""The GPUs that TensorFlow can use here, found without starting it."""

import ctypes
import importlib.util
import itertools
import os

from gps_keras.utils.errors import install_extra
from gps_keras.utils.system import output_of


def usable_gpus() -> list[str]:
    """Each as an entry of CUDA_VISIBLE_DEVICES."""
    gpus = _visible()
    return gpus if gpus and _has_cuda_libraries() else []


def unused_gpu_warning() -> str:
    """A sentence, if only the `gpu` extra keeps TensorFlow off a card."""
    if not _visible() or _has_cuda_libraries():
        return ""
    cause = "This machine's GPU goes unused. TensorFlow needs CUDA's libraries, on Linux or WSL2."
    return f"{cause} {install_extra('gpu')}"


def gpu_bytes(name: str | None) -> int | None:
    """The memory of the first visible card. `name` is what TensorFlow calls it."""
    entry = os.environ.get("CUDA_VISIBLE_DEVICES", "0").split(",")[0].strip()
    # The name counts most: unless CUDA_DEVICE_ORDER says otherwise, CUDA puts the fastest first.
    cards = zip(_query("name"), _query("uuid"), _query("memory.total"), strict=False)
    matches = [
        (own_name == name, entry == str(index) or uuid.startswith(entry), int(mebibytes) * 2**20)
        for index, (own_name, uuid, mebibytes) in enumerate(cards)
        if mebibytes.isdecimal()
    ]
    return max(matches)[-1] if matches else None


def _visible() -> list[str]:
    if (listed := os.environ.get("CUDA_VISIBLE_DEVICES")) is None:
        # By UUID, because nvidia-smi and CUDA may number the cards differently.
        return _query("uuid")
    uuids = _query("uuid") if listed else []

    def names_a_card(entry: str) -> bool:
        if entry.isdecimal():
            return int(entry) < len(uuids)
        return bool(entry) and any(x.startswith(entry) or entry.startswith("MIG-") for x in uuids)

    # CUDA stops reading at the first entry that names none, such as -1.
    return list(itertools.takewhile(names_a_card, map(str.strip, listed.split(","))))


def _query(field: str) -> list[str]:
    options = f"--query-gpu={field}", "--format=csv,noheader,nounits"
    return [line.strip() for line in output_of("nvidia-smi", *options, timeout=60).splitlines()]


def _has_cuda_libraries() -> bool:
    """The extra's, or else the system's own, as in TensorFlow's container."""
    # PyTorch brings cuDNN too, but its libraries for CUDA 13 have no folder named cusolver.
    packages = "nvidia", "nvidia.cudnn", "nvidia.cusolver"
    try:
        return all(map(importlib.util.find_spec, packages)) or bool(ctypes.CDLL("libcudnn.so.9"))
    except OSError:
        return False

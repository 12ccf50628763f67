"""A small file can decode to a huge image, so only the budget may give it RAM."""

import io
import subprocess
import sys

import pytest
from PIL import Image

from gps_keras.data.io.images import NO_MEMORY

SIDE = 6000
# Prints what the function gives with so many bytes of RAM left for each pixel, and 8 MB more.
SHORT_OF_RAM = f"""
import resource, sys, threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from PIL import Image
from gps_keras.data.cache import decoding
from gps_keras.data.io.images import size_of
from gps_keras.utils.system import return_freed_memory

def outcome(data):
    return decoding._decode(data, 8, False)

Image.init(), return_freed_memory()
# As for a giant, the share of the budget is less than the image needs.
decoding._DECODING_BYTES = 1000
function, left, threads = globals()[sys.argv[1]], float(sys.argv[2]), int(sys.argv[3])
data, together = sys.stdin.buffer.read(), threading.Barrier(threads)
with ThreadPoolExecutor(threads) as pool:
    list(pool.map(lambda _: together.wait(), range(threads)))
    used = int(Path("/proc/self/status").read_text().split("VmData:")[1].split()[0]) * 1024
    resource.setrlimit(resource.RLIMIT_DATA, [used + 8_000_000 + int(left * {SIDE**2})] * 2)
    print(*set(pool.map(function, [data] * threads**2)))
"""


def giant(kind):
    mode, options = {
        "webp": ("RGBA", {"lossless": True, "method": 0}),
        "gif": ("P", {"disposal": 2, "optimize": False}),
        "png": ("RGBA", {"disposal": 1, "save_all": True, "compress_level": 1}),
    }[kind]
    if kind == "png":
        options["append_images"] = [Image.new(mode, (SIDE, SIDE), 2)]
    Image.new(mode, (SIDE, SIDE), 1).save(file := io.BytesIO(), kind, **options)
    return file.getvalue()


def short_of_ram(function, data, left, threads=1):
    command = [sys.executable, "-c", SHORT_OF_RAM, function, str(left), str(threads)]
    return subprocess.check_output(command, input=data).decode().strip()


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "left"), [("webp", 0), ("png", 0), ("gif", 1.5)])
def test_many_threads_read_sizes_without_room_for_the_pixels(kind, left):
    assert short_of_ram("size_of", giant(kind), left, threads=8) == str((SIDE, SIDE))


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "lefts"), [("webp", [0, 6, 10, 14]), ("gif", [0, 1.5])])
def test_a_sound_file_is_not_blamed_wherever_the_ram_runs_out(kind, lefts):
    data = giant(kind)
    assert {short_of_ram("outcome", data, left) for left in lefts} == {NO_MEMORY}

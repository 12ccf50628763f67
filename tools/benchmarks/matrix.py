"""A library's fastest matrix product, in operations per second.

Arguments: "numpy", "tensorflow" or "torch", the number of cores, and precisions.
"""

import math
import sys
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from benchmarks.pacing import answer

_SIZES = (256, 512, 1024, 2048, 4096, 8192)
_REPEATS = 8
_LONG_ENOUGH = 0.1  # Seconds. A larger product than one that takes so long is no faster.


def product(library: str, precision: str, size: int) -> Callable[[], float]:
    """A function that multiplies two matrices, and waits for a GPU."""
    left, right = np.random.default_rng(0).random((2, size, size), "float32")
    if library == "tensorflow":
        import tensorflow as tf

        left, right = (tf.cast(each, precision) for each in (left, right))
    elif library == "torch":
        import torch

        device = "cuda" if torch.cuda.is_available() else "cpu"
        left, right = (torch.tensor(x).to(device, getattr(torch, precision)) for x in (left, right))
    return lambda: float((left @ right)[0, 0])


def best_rate(library: str, precision: str, cores: int) -> float:
    best = 0.0
    with ThreadPoolExecutor(cores) as pool:
        # A library that is held to one thread fills the cores only with one product on each.
        for callers in {1, cores}:
            for size in _SIZES:
                multiply, fastest = product(library, precision, size), math.inf
                for _ in range(_REPEATS):
                    start = time.perf_counter()
                    for call in [pool.submit(multiply) for _ in range(callers)]:
                        call.result()
                    fastest = min(fastest, time.perf_counter() - start)
                best = max(best, callers * 2 * size**3 / fastest)
                if fastest > _LONG_ENOUGH:
                    break
    return best


if __name__ == "__main__":
    library, cores, *precisions = sys.argv[1:]
    answer({precision: best_rate(library, precision, int(cores)) for precision in precisions})

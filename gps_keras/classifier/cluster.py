"""Running a frozen encoder on the workers of a Ray cluster."""

import collections
import contextlib
import os
from collections.abc import Iterable, Iterator
from typing import Any

from gps_keras.classifier.encoder import Encoder
from gps_keras.classifier.photos import Decode, Decoder
from gps_keras.data.io.archives import READ_ERRORS
from gps_keras.data.io.tree import File
from gps_keras.data.source import Sample
from gps_keras.storage.record import Photo
from gps_keras.utils.arrays import batched
from gps_keras.utils.errors import InputError, RunError
from gps_keras.utils.ray_cluster import connect, ray
from gps_keras.utils.text import reason

_IMAGES_PER_TASK = 16
_RETRIES = 10
_encoders: dict[str, Encoder] = {}


@contextlib.contextmanager
def on_cluster(address: str) -> Iterator[Decode]:
    """The files' bytes are sent along, so the nodes need this package and no shared disk."""
    connect(address)
    try:
        yield _photos
    except ray.exceptions.RayError as error:
        if isinstance(cause := getattr(error, "cause", None), InputError):
            raise cause from None
        raise RunError(
            f"Error: the cluster failed, and the model is as it was: {reason(cause or error)}."
        ) from None
    finally:
        ray.shutdown()


def _photos(decoder: Decoder, samples: Iterable[Sample]) -> Iterator[Photo | str]:
    """In the order that one process gives. Ray repeats the task of a worker that is lost."""
    encoder = getattr(getattr(decoder.inputs, "__self__", None), "encoder", None)
    if not isinstance(encoder, Encoder):
        raise InputError.of(
            "{--ray_address} is for slda and slda_plus, whose images are learnt apart."
        )
    gpus = int(encoder.facts["precision"] != "int8" and "GPU" in ray.cluster_resources())
    # By default Ray ends a worker after each task on a GPU, and TensorFlow would start anew.
    task = ray.remote(num_cpus=1, num_gpus=gpus, max_calls=0, max_retries=_RETRIES)(_read_on_worker)
    shared = ray.put(decoder._replace(inputs=list)), [ray.put((encoder.facts, encoder.files()))]
    waiting: collections.deque[tuple[list[Sample], Any]] = collections.deque()
    for chunk in batched(samples, _IMAGES_PER_TASK):
        sent = []
        for place, sample in enumerate(chunk):
            try:
                data = sample.picture.read() if isinstance(sample.picture, File) else sample.picture
                sent.append(Sample(data, str(place), origin=sample.place))
            except READ_ERRORS as error:
                yield f"{sample.place}: {reason(error)}"
        waiting.append((chunk, task.remote(*shared, sent)))
        # Enough to keep every worker busy and an autoscaler asking for more, in bounded memory.
        while len(waiting) > 3 * ray.cluster_resources().get("CPU", 1):
            yield from _received(*waiting.popleft())
    for each in waiting:
        yield from _received(*each)


def _received(chunk: list[Sample], result: Any) -> Iterator[Photo | str]:
    for found in ray.get(result):
        yield found if isinstance(found, str) else Photo(chunk[found[0]], *found[1:])


def _read_on_worker(decoder: Decoder, stored: list[Any], samples: list[Sample]) -> list[Any]:
    if (key := stored[0].hex()) not in _encoders:
        # An idle worker must leave room on its card for the next.
        os.environ.setdefault("TF_FORCE_GPU_ALLOW_GROWTH", "true")
        _encoders.clear()
        facts, files = ray.get(stored[0])
        _encoders[key] = Encoder(facts, files, threads=1)
    photos = decoder._replace(inputs=_encoders[key].vectors).photos(samples)
    return [x if isinstance(x, str) else (int(x.sample.class_name), *x[1:]) for x in photos]

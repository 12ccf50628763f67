"""CIFAR-100's two official archives, the binary one and the Python one, packed or not."""

from collections.abc import Iterator

import numpy as np

from gps_keras.data.io.archives import READ_ERRORS
from gps_keras.data.io.download import Download
from gps_keras.data.io.pickles import read_pickle
from gps_keras.data.io.text import read_lines
from gps_keras.data.io.tree import File, Folder
from gps_keras.data.source import Benchmark, ClassFilter, Sample, Source
from gps_keras.utils.errors import InputError
from gps_keras.utils.text import reason

BENCHMARK = Benchmark(
    "cifar100", 32, tasks=10, classes=100, min_train_images=50_000, test_images=10_000
)
DOWNLOADS = (
    # Google's copy is the faster.
    Download(
        "https://storage.googleapis.com/tensorflow/tf-keras-datasets/cifar-100-python.tar.gz",
        "sha256",
        "85cd44d02ba6437773c5bbd22e183051d648de2e7d6b014e1ef29b855ba677a7",
    ),
    Download(
        "https://www.cs.toronto.edu/~kriz/cifar-100-binary.tar.gz",
        "sha256",
        "58a81ae192c23a4be8b1804d68e518ed807d710a4eb253b1f2a199162a40d8ec",
    ),
)
_BINARY = ("train.bin", "test.bin", "fine_label_names.txt")
_PYTHON = ("train", "test", "meta")
_RECORD = np.dtype([("coarse", "u1"), ("fine", "u1"), ("planes", "u1", 3072)])


def recognises(folder: Folder) -> bool:
    return bool(_files(folder))


def read(root: Folder, wanted: ClassFilter) -> Source:
    train, test, names_file = _files(root)

    def samples() -> Iterator[Sample]:
        if names_file.name == "meta":
            [names] = read_pickle(names_file, "fine_label_names")
        else:
            names = [line for _, line in read_lines(names_file)]
        for file in (train, test):
            for image, name in _labelled_images(file, names):
                yield Sample(image, name, is_test=file is test)

    return Source(samples, [train, test, names_file])


def _files(folder: Folder) -> list[File]:
    for names in (_BINARY, _PYTHON):
        files = [entry for name in names if isinstance(entry := folder.entries.get(name), File)]
        if len(files) == len(names):
            return files
    return []


def _labelled_images(file: File, names: list[str]) -> list[tuple[np.ndarray, str]]:
    if file.name in _PYTHON:
        planes, labels = read_pickle(file, "data", "fine_labels")
    try:
        if file.name in _BINARY:
            records = np.frombuffer(file.read(), _RECORD)
            planes, labels = records["planes"], records["fine"]
        images = np.asarray(planes, np.uint8).reshape(-1, 3, 32, 32).transpose(0, 2, 3, 1)
        by_label = dict(enumerate(names))
        return [(image, by_label[label]) for image, label in zip(images, labels, strict=True)]
    except (*READ_ERRORS, ValueError, TypeError, KeyError) as error:
        why = f"the label {error.args[0]} has no name" if type(error) is KeyError else reason(error)
        raise InputError(
            f"{file.path} is cut short or is not CIFAR-100 ({why}). Fetch it again."
        ) from error

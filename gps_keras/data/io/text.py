"""The small text files that come with data sets: class lists and label tables."""

import csv
import re
from collections.abc import Iterator

from gps_keras.data.io.archives import READ_ERRORS
from gps_keras.data.io.images import has_image_suffix
from gps_keras.data.io.tree import File, normalised
from gps_keras.utils.errors import InputError
from gps_keras.utils.text import decode_file, reason

WNID = r"n\d{8}"
_MAX_BYTES = 10**8


def read_bytes(file: File) -> bytes:
    try:
        return file.read(_MAX_BYTES)
    except READ_ERRORS as error:
        raise InputError(f"Cannot read {file.path}: {reason(error)}. Check the file.") from error


def read_lines(file: File, comments: bool = False) -> Iterator[tuple[int, str]]:
    """The numbered lines that are not blank, trimmed. Those that start with # are `comments`."""
    text, _ = decode_file(read_bytes(file), file.path)
    for number, line in enumerate(text.splitlines(), start=1):
        line = normalised(line).strip()
        if line and (comments or not line.startswith("#")):
            yield number, line


def read_names(file: File) -> frozenset[str]:
    """A list of class names, one a line. Words after a WordNet id are its description."""
    names = set()
    for _, line in read_lines(file):
        if re.match(rf"\W*{WNID}\b(?![-.])", line):
            names.update(re.findall(WNID, line))
        else:
            names.add(re.sub(r'^"(.*)"$', r"\1", line))
    if not names:
        raise InputError(f"{file.path} names no classes. Write one class name per line.")
    return frozenset(names)


def read_labels(file: File, delimiter: str = ",") -> dict[str, str]:
    """Maps file names to classes, from the first two columns of a benchmark's official table."""
    labels: dict[str, str] = {}
    for number, line in read_lines(file):
        try:
            [row] = csv.reader([line], delimiter=delimiter, skipinitialspace=True)
        except csv.Error:
            row = [line]
        name, label = [*(cell.strip() for cell in row), ""][:2]
        if has_image_suffix(label) and not has_image_suffix(name):
            name, label = label, name
        # A header comes before the first line that names an image.
        if not (name or label) or not (labels or has_image_suffix(name)):
            continue
        if not (label and has_image_suffix(name)):
            raise InputError(
                f"{file.path}, line {number}: expected an image's file name and then its class, "
                f"found '{line[:60]}'. Correct or remove the line."
            )
        if labels.setdefault(name, label) != label:
            raise InputError(
                f"{file.path}, line {number}: {name} already has the class '{labels[name]}'. "
                "Keep one of the two lines."
            )
    if not labels:
        raise InputError(
            f"{file.path} labels no images. Each line needs an image's file name, then its class."
        )
    return labels

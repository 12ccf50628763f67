"""Taking images and classes out of a model."""

from collections.abc import Iterable, Iterator

import numpy as np

from gps_keras.classifier.given import Images, samples_of
from gps_keras.classifier.model import CHUNK, Model, checked_name
from gps_keras.classifier.photos import Decoder, readable
from gps_keras.data.near_copies import originals
from gps_keras.data.source import Sample
from gps_keras.storage.record import Photo
from gps_keras.utils.arrays import batched
from gps_keras.utils.errors import InputError
from gps_keras.utils.notes import note
from gps_keras.utils.text import a_few, counted


def forget(model: Model, classes: Iterable[str], images: Images | None) -> Model:
    """Takes out `images`, unless that is None, and then whole classes."""
    rest = model if images is None else _without_images(model, samples_of(images))
    emptied = set(model.names).difference(rest.names)
    return rest.renamed({x: None for x in map(checked_name, classes) if x not in emptied})


def _without_images(model: Model, samples: Iterable[Sample]) -> Model:
    before, photos = model, readable(Decoder.of(model, model.inputs).photos(samples))
    strangers, done = [], set()

    def learnt() -> Iterator[Photo]:
        for photo in photos:
            if (key := _learnt_hash(before, photo)) is None:
                strangers.append(photo.sample.place)
            elif key not in done:
                done.add(key)
                yield photo._replace(hash=key)

    for chunk in batched(learnt(), CHUNK):
        model = model.without(chunk)
    stuck = int(np.sum(model.record.find(list(done)) >= 0))
    problems = []
    if strangers:
        count = counted(len(strangers), "image")
        problems.append(f"The model has not learnt {count} of these, such as {strangers[0]}.")
    if stuck:
        problems.append(
            f"Version 0.1 learnt {counted(stuck, 'image')} without recording the class, and these "
            "stay. Forget the whole class instead."
        )
    if stuck == len(done):
        raise InputError(" ".join(problems) or "There are no images. Give at least one.")
    for problem in problems:
        note(problem)
    return model.pruned(before)


def _learnt_hash(model: Model, photo: Photo) -> int | None:
    """Of the photo, or of the one that it is surely a copy of. Doubt stops the change."""
    if model.record.find(photo.hash) >= 0:
        return photo.hash
    rows, is_sure = originals(model.record.sketches, photo.sketch)
    if not len(rows):
        return None
    hashes, name = model.record.hashes[rows].tolist(), photo.sample.place
    learnt = (
        f"{counted(len(rows), 'learnt image')} of {a_few(map(str, set(model.classes_of(hashes))))}"
    )
    if not is_sure or model.keeps_images:
        raise InputError(
            f"{name} was not learnt, but may be a copy of {learnt}. Nothing was forgotten. "
            "Give the very files that were learnt, or leave this one out."
        )
    note(f"Took {name} for a copy of {learnt}.")
    return hashes[0]

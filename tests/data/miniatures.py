"""Tiny data sets with known pixels, and ways to compare a loaded set with them."""

import shutil

import numpy as np
import pytest
from PIL import Image

from gps_keras.data import load_dataset
from gps_keras.utils.errors import InputError

WNIDS = ("n02124075", "n01443537", "n09193705")


def noise(names=("cat", "dog"), count=3, size=8, seed=0):
    """Maps each class to random images."""
    rng = np.random.default_rng(seed)
    return {name: list(rng.integers(0, 256, (count, size, size, 3), np.uint8)) for name in names}


def save(path, pixels, image_format="PNG"):
    """Saves without loss, whatever the extension says."""
    path.parent.mkdir(parents=True, exist_ok=True)
    Image.fromarray(pixels).save(path, image_format, lossless=True)
    return path


def write_classes(folder, classes, suffix=".png", image_format="PNG"):
    for name, images in classes.items():
        for number, pixels in enumerate(images):
            save(folder / name / f"{number}{suffix}", pixels, image_format)
    return folder


def write_splits(folder, train, test, names=("train", "test"), **how):
    write_classes(folder / names[0], train, **how)
    write_classes(folder / names[1], test, **how)
    return folder


def write_tiny_imagenet(folder, train, test):
    rows = []
    for wnid, images in train.items():
        for number, pixels in enumerate(images):
            save(folder / "train" / wnid / "images" / f"{wnid}_{number}.JPEG", pixels)
        (folder / "train" / wnid / f"{wnid}_boxes.txt").write_text(f"{wnid}_0.JPEG\t0\t1\t9\t9\n")
        for pixels in test[wnid]:
            path = save(folder / "val" / "images" / f"val_{len(rows)}.JPEG", pixels)
            rows.append(f"{path.name}\t{wnid}\t0\t32\t44\t62\n")
    save(folder / "test" / "images" / "test_0.JPEG", pixels[::-1])
    (folder / "val" / "val_annotations.txt").write_text("".join(rows))
    (folder / "wnids.txt").write_text("".join(f"{wnid}\n" for wnid in train))
    return folder


def pack(folder, kind="zip", name=None):
    """Replaces a folder with an archive of it."""
    base = folder.with_name(name or folder.name)
    archive = shutil.make_archive(str(base), kind, folder.parent, folder.name)
    shutil.rmtree(folder)
    return type(folder)(archive)


def bag(classes):
    return sorted((name, image.tobytes()) for name, images in classes.items() for image in images)


def bag_of(image_set, *splits):
    return sorted(
        (image_set.class_names[label], image.tobytes())
        for split in splits
        for image, label in zip(split.images, split.labels, strict=True)
    )


def holds(image_set, train, test):
    """Whether exactly these pixels are in each split, under these names."""
    found = bag_of(image_set, image_set.train), bag_of(image_set, image_set.test)
    return found == (bag(train), bag(test))


def load(dataset, **options):
    return load_dataset(str(dataset), **options)


def refusal(dataset, **options):
    """The error as a command prints it."""
    with pytest.raises(InputError) as caught:
        load(dataset, **options)
    return caught.value.message.as_flags


def notes(image_set):
    return "\n".join(image_set.notes)

"""Photos that a small encoder can tell apart, none of them another's near-copy."""

import collections

import numpy as np
from PIL import Image

from gps_keras.classifier import folder
from gps_keras.classifier.manifest import names_in

COLOURS = {"cat": (170, 80, 80), "dog": (80, 80, 170), "fox": (80, 170, 80), "owl": (160, 160, 70)}
SMALL = ("--encoder=patches", "--image_size=16", "--method_args=filters=3")


def picture(kind, number):
    generator = np.random.default_rng([list(COLOURS).index(kind), number])
    return np.add(COLOURS[kind], generator.integers(-70, 70, (16, 16, 3))).astype(np.uint8)


def pictures(kind, numbers):
    return [picture(kind, number) for number in numbers]


def parts(name, count, seed=0):
    """Two classes that are hard to tell apart."""
    channel = ["good", "dent", "crack"].index(name)
    images = np.random.default_rng([seed, channel]).normal(128, 40, (count, 16, 16, 3))
    images[..., channel] += 5
    return list(images.clip(0, 255).astype(np.uint8))


def write(root, kinds=("cat", "dog"), numbers=range(8)):
    for kind in kinds:
        (root / kind).mkdir(parents=True, exist_ok=True)
        for number in numbers:
            Image.fromarray(picture(kind, number)).save(root / kind / f"{kind}{number}.png")
    return root


PROBES = np.stack([picture(kind, 900 + n) for kind in COLOURS for n in range(2)])


def model_in(classifier):
    return classifier._built()


def scores(classifier):
    """A column per class, in the order of the names."""
    model = model_in(classifier)
    return model.classifier.answer(model.features(PROBES))["scores"][:, np.argsort(model.names)]


def assert_alike(one, other):
    assert one.classes == other.classes
    expected = scores(other)
    np.testing.assert_allclose(scores(one), expected, atol=2e-3 * np.abs(expected).max() + 1e-6)


def replayed(place):
    """The classes that the folder's history adds up to."""
    counts = collections.Counter()
    for line in folder.history(place):
        counts.update(line["learned"])
        counts.subtract(line["removed"])
        for move in line["moved"]:
            counts.update({move["from"]: -move["images"], move["to"]: move["images"]})
    return {name: count for name, count in counts.items() if count}


def files_in(place):
    return sorted(file.name for file in place.iterdir() if file.suffix != ".lock")


def is_tidy(place):
    """Whether it holds just what its model.json lists."""
    return set(files_in(place)) == {"model.json", *names_in(folder.manifest(place))}

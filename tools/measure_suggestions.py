"""Measures labelling a long-tailed pile by `suggest`, beside labelling photos at random.

Usage: python tools/measure_suggestions.py --name=NAME --dataset=PATH [flags]

Each draw makes a pile of ten classes, the largest ten times the smallest, and labels 20 at a time.
"""

import collections
import copy
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from absl import app, flags
from photo_sets import Photos, load_photos, write_results
from scipy import stats

from gps_keras import ImageClassifier
from gps_keras.storage.record import image_hashes
from gps_keras.utils.arrays import ranks_within

FLAGS = flags.FLAGS
flags.DEFINE_string("encoder", "dinov2_small", "As for main.")
flags.DEFINE_integer("max_classes", 20, "Draw from at most this many classes.")
flags.DEFINE_integer("largest", 40, "The photos of the pile's largest class.")
flags.DEFINE_integer("draws", 30, "How often classes and photos are drawn.")
flags.DEFINE_string("output_dir", "docs/pile_results", "Gets a file per data set.")

_CLASSES, _PER_CLASS, _COUNT = 10, (2, 4, 6, 8), 20


def one_draw(
    seed: int, empty: ImageClassifier, train: Photos, features: np.ndarray, truth: np.ndarray
) -> Iterator[tuple[str, float]]:
    """Yields the mean over classes, by way/labels per class. A class that was missed has 0."""
    random = np.random.default_rng(seed)
    names = random.permutation(np.unique(train.names))[:_CLASSES]
    sizes = np.geomspace(FLAGS.largest, FLAGS.largest / 10, _CLASSES).round().astype(int)
    own = (random.permutation(np.flatnonzero(train.names == name)) for name in names)
    pile = train.at(random.permutation([x for a, n in zip(own, sizes, strict=True) for x in a[:n]]))

    def accuracy(rows: Any) -> float:
        (model := copy.copy(empty)).learn(*pile.at(rows))
        scores = model._built().classifier.answer(features)["scores"]
        guesses = np.array(list(model.classes))[scores.argmax(1)]
        return float(np.mean([np.mean(guesses[truth == name] == name) for name in names]))

    everything, chosen, model = np.arange(len(pile.names)), list[int](), copy.copy(empty)
    # It takes each class in turn, which nobody can do before the pile is labelled.
    even = np.argsort(ranks_within(pile.names, everything), kind="stable")
    for each in _PER_CLASS:
        if new := [x.index for x in model.suggest(pile.images, _COUNT)]:
            model.learn(*pile.at(np.array(new)))
        chosen, count = chosen + new, each * _CLASSES
        ways = {"suggest": chosen, "random": everything[:count], "even": even[:count]}
        found = {way: accuracy(rows) for way, rows in ways.items()}
        found["lead"] = found["suggest"] - found["random"]
        yield from ((f"{way}/{each}", value) for way, value in found.items())
    yield "all", accuracy(everything)


def main(_: Sequence[str]) -> None:
    warnings.simplefilter("ignore")
    train, test, facts = load_photos()
    names, counts = np.unique(train.names, return_counts=True)
    names = np.intersect1d(names[counts >= FLAGS.largest], test.names)
    names = np.random.default_rng(0).permutation(names)[: FLAGS.max_classes]
    train, test = (each.at(np.flatnonzero(np.isin(each.names, names))) for each in (train, test))
    model: Any = ImageClassifier(encoder=FLAGS.encoder, image_size=FLAGS.image_size)
    features, held = model.features(test.images), list(model.features(train.images))
    # Each photo passes through the encoder once, as on the server's page.
    model._built().encoder.held.update(zip(image_hashes(train.images).tolist(), held, strict=True))
    found = collections.defaultdict(list)
    for seed in range(FLAGS.draws):
        for key, value in one_draw(seed, model, train, features, test.names):
            found[key].append(value)
    reach = stats.t.ppf(0.975, FLAGS.draws - 1)
    figures = {
        key: np.round([np.mean(x), reach * stats.sem(x)], 5).tolist() for key, x in found.items()
    }
    results = facts | {"classes": len(names), "draws": FLAGS.draws, "figures": figures}
    write_results(Path(FLAGS.output_dir, f"{FLAGS.name}-{FLAGS.largest}.json"), results)


if __name__ == "__main__":
    app.run(main)

"""Measures classes of few photos beside classes of 40, by slda_plus and by its rivals.

Usage: python tools/measure_new_classes.py --name=NAME --dataset=PATH [flags]

Each draw takes ten classes that have 40 training photos, and learns random photos of them. One
draw is also taught to an `ImageClassifier`, which must give the same labels.
"""

import collections
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from absl import app, flags
from photo_sets import load_photos, write_results
from scipy import stats
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import roc_auc_score

import gps_keras
from gps_keras.lda.solution import LDA, Shrinkage
from gps_keras.utils.arrays import class_means, softmax, unit_rows

FLAGS = flags.FLAGS
flags.DEFINE_string("encoder", "dinov2_small", "As for main.")
flags.DEFINE_integer("max_classes", None, "Draw from at most this many classes.")
flags.DEFINE_integer("draws", 30, "How often classes and photos are drawn.")
flags.DEFINE_string("output_dir", "docs/class_results", "Gets a folder per data set and encoder.")

_FULL, _CLASSES, _NEW_COUNTS = 40, 10, (1, 3, 5, 10)
_TEEN_SHARPNESS, _TEEN_SHARE = 16, 0.1  # Its authors' settings for CIFAR-100 and Mini-ImageNet.
_LEAST_AGREEMENT = 0.97  # Only the classifier knows which photos are near-copies.


class Rows(NamedTuple):
    features: np.ndarray
    labels: np.ndarray


def imprinting(train: Rows, test: np.ndarray) -> np.ndarray:
    return test @ unit_rows(class_means(*train)[2]).T


def nearest_photo(train: Rows, test: np.ndarray) -> np.ndarray:
    cosines = test @ train.features.T
    return np.stack([cosines[:, train.labels == c].max(1) for c in np.unique(train.labels)], 1)


def logistic(train: Rows, test: np.ndarray) -> np.ndarray:
    model = LogisticRegression(C=100, class_weight="balanced", max_iter=2000)
    return model.fit(*train).predict_proba(test)


def teen(train: Rows, test: np.ndarray) -> np.ndarray:
    """Moves each small class's mean towards the largest ones like it (arXiv 2312.05229)."""
    means, counts = unit_rows(class_means(*train)[2]), np.bincount(train.labels)
    base, new = means[is_base := 2 * counts > counts.max()], ~is_base
    pull = unit_rows(softmax(_TEEN_SHARPNESS * means[new] @ base.T) @ base)
    means[new] += _TEEN_SHARE * (pull - means[new])
    return test @ unit_rows(means).T


RIVALS: dict[str, Callable[[Rows, np.ndarray], np.ndarray]] = {
    each.__name__: each for each in (imprinting, nearest_photo, logistic, teen)
}


def cases(classes: int) -> dict[str, list[int]]:
    """The photos that are learnt of each class. The last class is the new one."""
    old = [_FULL] * (classes - 1)
    return {str(count): [*old, count] for count in _NEW_COUNTS} | {
        "before": old,
        "tail": np.geomspace(_FULL, 1, classes).round().astype(int).tolist(),
        "5 each": [5] * classes,
        "40 each": [_FULL] * classes,
        "unlearnt": [_FULL] * (classes - classes // 3),
    }


def drawn(
    seed: int, train: np.ndarray, test: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Of these names: `_FULL` training rows for each class, the test rows, and their labels."""
    random = np.random.default_rng(seed)
    names = random.permutation(np.unique(train))[:_CLASSES]
    rows = [random.choice(np.flatnonzero(train == name), _FULL, replace=False) for name in names]
    tested, labels = np.nonzero(test[:, None] == names)
    return np.array(rows), tested, labels


def learnt(rows: np.ndarray, counts: list[int]) -> tuple[np.ndarray, np.ndarray]:
    first = [own[:count] for own, count in zip(rows, counts, strict=False)]
    return np.concatenate(first), np.repeat(range(len(counts)), counts)


def answers(
    rule: Shrinkage, train: Rows, test: np.ndarray, cosine: bool = True
) -> dict[str, np.ndarray]:
    lda = LDA(rule, train.features.astype(np.float16), train.labels, None, cosine)
    return lda.classifier(len(lda.present), np.arange(len(train.labels))).answer(test)


def figures(case: str, found: dict[str, np.ndarray], truth: np.ndarray) -> dict[str, float]:
    """Each is a mean over classes."""

    def by_class(values: np.ndarray) -> np.ndarray:
        return np.bincount(truth, values) / np.bincount(truth)

    classes = found["scores"].shape[1]
    recalls = by_class(found["scores"].argmax(1) == truth)[:classes]
    if case == "unlearnt":
        return (
            {"auroc": roc_auc_score(truth >= classes, found["novelty"])}
            if "novelty" in found
            else {}
        )
    if not case.isdigit():
        sure = (
            {"probability": by_class(found["probabilities"].max(1)).mean()}
            if case == "tail" and "novelty" in found
            else {}
        )
        return {"mean": recalls.mean(), **sure}
    new, old = recalls[-1], recalls[:-1].mean()
    known = {"known": by_class(found["known"])[-1]} if "novelty" in found else {}
    return {"new": new, "old": old, "mean": (new + old) / 2, **known}


def one_draw(seed: int, rule: Shrinkage, train: Rows, test: Rows) -> Iterator[tuple[str, float]]:
    """Yields each figure, by case/method/name. A `lead` is that of slda_plus, in the `mean`."""
    rows, tested, truth = drawn(seed, train.labels, test.labels)
    probes, last = test.features[tested], np.s_[:, -rule.part_sizes[-1] :]
    for case, counts in cases(len(rows)).items():
        places, labels = learnt(rows, counts)
        taught = Rows(train.features[places], labels)
        found = {
            "slda_plus": answers(rule, taught, probes),
            "distance": answers(rule, taught, probes, cosine=False),
        }
        if case.isdigit() or case == "tail":
            plain = Rows(unit_rows(taught.features[last]), labels), unit_rows(probes[last])
            found |= {name: {"scores": rival(*plain)} for name, rival in RIVALS.items()}
        results = {method: figures(case, each, truth) for method, each in found.items()}
        for method, own in results.items():
            if method in RIVALS:
                own["lead"] = results["slda_plus"]["mean"] - own["mean"]
            yield from ((f"{case}/{method}/{name}", value) for name, value in own.items())


def measured(draws: int, rule: Shrinkage, train: Rows, test: Rows) -> dict[str, list[float]]:
    """Each figure's mean over the draws, and half the width of its 95% interval."""
    found = collections.defaultdict(list)
    for seed in range(draws):
        for key, value in one_draw(seed, rule, train, test):
            found[key].append(value)
    reach = stats.t.ppf(0.975, draws - 1)
    return {
        key: np.round([np.mean(x), reach * stats.sem(x)], 5).tolist() for key, x in found.items()
    }


def main(_: Sequence[str]) -> None:
    train, test, facts = load_photos()
    names, counts = np.unique(train.names, return_counts=True)
    names = np.intersect1d(names[counts >= _FULL], test.names)
    names = np.random.default_rng(0).permutation(names)[: FLAGS.max_classes]
    train, test = (each.at(np.flatnonzero(np.isin(each.names, names))) for each in (train, test))
    model = gps_keras.ImageClassifier(encoder=FLAGS.encoder, image_size=FLAGS.image_size)
    known, probes = (Rows(model.features(each.images), each.names) for each in (train, test))
    rule = model.learner.shrinkage_rule()

    rows, tested, _truth = drawn(0, train.names, test.names)
    places, labels = learnt(rows, cases(len(rows))["tail"])
    solved = answers(rule, Rows(known.features[places], labels), probes.features[tested])
    model.learn(train.at(places).images, labels)
    guesses = [int(each.label) for each in model.predict(test.at(tested).images)]
    if (agreement := np.mean(guesses == solved["scores"].argmax(1))) < _LEAST_AGREEMENT:
        raise SystemExit(f"ImageClassifier gives the solver's label for only {agreement:.1%}.")

    facts |= {name: getattr(FLAGS, name) for name in ("encoder", "max_classes", "draws")}
    facts |= {"classes": len(names), "agreement": agreement}
    results = facts | {"figures": measured(FLAGS.draws, rule, known, probes)}
    write_results(Path(FLAGS.output_dir, f"{FLAGS.name}-{FLAGS.encoder}", "results.json"), results)


if __name__ == "__main__":
    app.run(main)

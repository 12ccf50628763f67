import numpy as np
import pytest
import tensorflow as tf

from gps_keras.core.losses import cosine_cross_entropy
from gps_keras.gps.scr import supcon_loss

PROXIES = np.random.default_rng(9).normal(size=(7, 5)).astype(np.float32)


def unit(vectors):
    vectors = vectors.astype(np.float64)
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


def supcon_by_loop(vectors, labels):
    z, terms = unit(vectors), []
    for i in range(len(z)):
        others = [a for a in range(len(z)) if a != i]
        normaliser = np.log(sum(np.exp(z[i] @ z[a] / 0.07) for a in others))
        if positives := [p for p in others if labels[p] == labels[i]]:
            terms.append(np.mean([normaliser - z[i] @ z[p] / 0.07 for p in positives]))
    return np.mean(terms)


def cosine_by_loop(vectors, labels):
    logits = unit(vectors) @ unit(PROXIES).T / 0.07
    pairs = zip(logits, labels, strict=True)
    return np.mean([np.log(sum(np.exp(row[c]) for c in set(labels))) - row[y] for row, y in pairs])


LOSSES = [
    (lambda v, y, mask: supcon_loss(v, y, mask, 0.07), supcon_by_loop),
    (lambda v, y, mask: cosine_cross_entropy(v, PROXIES, y, mask, 0.07), cosine_by_loop),
]


@pytest.mark.parametrize("xla", [False, True])
@pytest.mark.parametrize(("loss", "reference"), LOSSES)
def test_value_and_gradient_match_a_float64_loop_that_never_sees_the_padding(loss, reference, xla):
    @tf.function(jit_compile=xla, autograph=False)
    def evaluate(vectors, labels, mask):
        value = loss(vectors, labels, mask)
        return value, tf.gradients(value, vectors)[0]

    for seed in range(8):
        random = np.random.default_rng(seed)
        vectors, labels = random.normal(size=(14, 5)).astype(np.float32), random.integers(0, 6, 14)
        mask = random.permutation(14) >= seed
        value, gradient = evaluate(vectors, labels, mask)
        assert float(value) == pytest.approx(reference(vectors[mask], labels[mask]), rel=1e-5)
        nudge = 1e-6 * random.normal(size=vectors.shape)
        up, down = (reference((vectors + n)[mask], labels[mask]) for n in (nudge, -nudge))
        assert np.sum(gradient.numpy() * nudge) == pytest.approx((up - down) / 2, rel=1e-3)
        assert not gradient.numpy()[~mask].any()


def test_supcon_is_zero_when_no_anchor_has_a_positive():
    assert supcon_loss(tf.eye(3), tf.range(3), tf.ones(3, tf.bool), 0.07) == 0

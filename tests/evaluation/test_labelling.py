import numpy as np

from gps_keras.evaluation.labelling import Labeller, label_files
from gps_keras.networks import NEVER


def test_the_learnt_classes_are_ranked_however_low_they_score(photos):
    scores = {"scores": np.float32([[-1e20, -1e22, NEVER]])}
    labeller = Labeller(["a", "b", "unseen"], 8, False, lambda images: scores)
    (entry,), _ = label_files(labeller, [photos / "test/a/0.png"], top_k=3)
    assert [guess["label"] for guess in entry["top"]] == ["a", "b"]

import numpy as np

from gps_keras.evaluation.labelling import label_files
from gps_keras.evaluation.scoring import labeller_of
from tests.helpers import compiled, small_gps, stream


def test_the_learnt_classes_are_ranked_however_low_they_score(photos):
    learner = compiled(small_gps(class_names=["a", "b", "unseen"]))
    learner.fit(stream([0, 1] * 2), verbose=0)
    learner.readout.kernel.assign(learner.readout.kernel * np.float32([-1e20, -1e22, 1]))
    (entry,), _ = label_files(labeller_of(learner, False), [photos / "test/a/0.png"], top_k=3)
    assert [guess["label"] for guess in entry["top"]] == ["a", "b"]
    assert entry["top"][0]["score"] < -1e10

import numpy as np
import pytest
import tensorflow as tf
from ai_edge_litert.interpreter import Interpreter

from gps_keras import ImageClassifier, InputError
from gps_keras.exporters import litert
from tests.classifier.pets import parts, pictures

pytestmark = pytest.mark.filterwarnings("ignore:There are too few images")


PROBES = np.stack(parts("good", 20, 1) + parts("crack", 20, 1))


@pytest.fixture
def line(blank):
    model = blank()
    model.learn(parts("good", 60) + parts("crack", 15), ["good"] * 60 + ["crack"] * 15)
    return model


def labels(model):
    return [each.label for each in model.predict(PROBES)]


def test_the_label_has_the_highest_cost_times_probability(line):
    before = line.predict(PROBES)
    line.set_costs({"crack": 10})
    for was, now in zip(before, line.predict(PROBES), strict=True):
        assert (now.probabilities, now.novelty) == (was.probabilities, was.novelty)
        costly = 10 * was.probabilities["crack"] > was.probabilities["good"]
        assert now.label == now.top(1)[0] == ("crack" if costly else "good")
        assert now.probability == was.probabilities[now.label]
    assert labels(line).count("crack") > [each.label for each in before].count("crack")


def test_the_estimate_shows_the_costs_and_the_suspects_do_not(line):
    def figures():
        return line.estimate()["classes"], line.learn(parts("good", 60), "good").suspects

    before, suspects = figures()
    line.set_costs({"crack": 100})
    after, same = figures()
    assert after["crack"]["recall"] > before["crack"]["recall"]
    assert after["crack"]["precision"] < before["crack"]["precision"]
    assert after["good"]["recall"] < before["good"]["recall"]
    assert same == suspects


def test_costs_follow_their_classes_through_every_change(line, blank, tmp_path):
    line.set_costs({"crack": 10, "good": 1})
    expected = labels(line)
    line.save(tmp_path / "model")
    model = ImageClassifier.load(tmp_path / "model")
    assert (model.costs, labels(model)) == ({"crack": 10}, expected)
    (other := blank()).learn(parts("dent", 3), "dent")
    other.set_costs({"dent": 3})
    model.merge(other)
    model.rename("crack", "tear")
    assert model.costs == {"tear": 10, "dent": 3}
    model.rename("tear", "dent")
    assert model.costs == {"dent": 10}
    model.forget(classes=["dent"])
    model.learn(parts("dent", 3), "dent")
    assert model.costs == {}


@pytest.mark.parametrize(
    ("costs", "words"),
    [
        ({"crak": 2}, "no class 'crak'"),
        ({"crack": 0}, "must be from"),
        ({"crack": float("nan")}, "must be from"),
        ({"crack": "10"}, "must be a number"),
        ([10, 1], "must be a dict"),
    ],
)
def test_bad_costs_change_nothing(blank, costs, words):
    (model := blank()).learn(pictures("cat", range(2)), "crack")
    model.set_costs({"crack": 2})
    with pytest.raises(InputError, match=words):
        model.set_costs(costs)
    assert model.costs == {"crack": 2}


@pytest.mark.slow
def test_every_export_obeys_the_costs(line, tmp_path):
    plain = line.predict(PROBES)
    line.set_costs({"crack": 10})
    expected, names = labels(line), list(line.classes)
    assert expected != [each.label for each in plain]
    for format in ("saved_model", "litert", "onnx", "mediapipe"):
        line.export(tmp_path / format, format=format)
    import onnxruntime  # The export has turned its reports off by now.

    session = onnxruntime.InferenceSession(tmp_path / "onnx")
    outputs = ["scores", "probabilities"]
    for found in (
        tf.saved_model.load(tmp_path / "saved_model").signatures["serving_default"](
            images=tf.constant(PROBES)
        ),
        litert.load(tmp_path / "litert")[1](PROBES),
        dict(zip(outputs, session.run(outputs, {"images": PROBES}), strict=True)),
    ):
        assert [names[place] for place in np.argmax(found["scores"], 1)] == expected
        unweighted = [[each.probabilities[name] for name in names] for each in plain]
        np.testing.assert_allclose(found["probabilities"], unweighted, atol=2e-3)

    def in_mediapipe(file):
        run = Interpreter(str(file)).get_signature_runner()
        side = run.get_input_details()["images"]["shape"][1] // 16
        return run(images=PROBES[:1].repeat(side, 1).repeat(side, 2))["probabilities"][0]

    line.set_costs({})
    line.export(tmp_path / "plain", format="mediapipe")
    shares = in_mediapipe(tmp_path / "plain") * [10 if name == "crack" else 1 for name in names]
    np.testing.assert_allclose(in_mediapipe(tmp_path / "mediapipe"), shares / shares.sum(), 1e-3)

"""Checks that every way of serving a run gives the live model's labels.

Usage: python tools/compare_exports.py RUN_DIR TEST_DIR

TEST_DIR has a folder of JPEG or PNG files for each class. It needs the `test` extra.
"""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import tensorflow as tf
from ai_edge_litert.interpreter import Interpreter

from gps_keras.data import find_images, read_image
from gps_keras.runs.folder import SAVED_MODEL, find_model
from gps_keras.runs.loading import load_learner


def main() -> None:
    run, test = map(Path, sys.argv[1:])
    learner, files = load_learner(find_model(run)), find_images([test])
    names = np.array(learner.class_names)
    images = np.stack([read_image(file, learner.memory.codec.image_shape[0]) for file in files])
    live = names[learner.predict(images, verbose=0).argmax(1)]

    command = [sys.executable, "-m", "gps_keras.predict", f"--model={run}", "--format=json"]
    predicted = json.loads(subprocess.check_output([*command, str(test)]))
    answers = {"live model": list(live), "predict": [entry["label"] for entry in predicted]}
    signatures = tf.saved_model.load(run / SAVED_MODEL).signatures
    encoded = [file.read_bytes() for file in files]
    for signature, inputs in (("serving_default", images), ("serving_bytes", encoded)):
        answers[signature] = [
            label.decode()
            for batch in tf.data.Dataset.from_tensor_slices(inputs).batch(100)
            for label in signatures[signature](batch)["label"].numpy()
        ]
    with tempfile.TemporaryDirectory() as scratch:
        learner.export(f"{scratch}/model.tflite", format="litert")
        runner = Interpreter(f"{scratch}/model.tflite").get_signature_runner()
        answers["LiteRT"] = [names[runner(images=x[None])["scores"].argmax()] for x in images]

    truth = np.array([file.parent.name for file in files])
    for way, labels in answers.items():
        agreement, accuracy = np.mean(live == labels), np.mean(truth == labels)
        print(f"{way:<16} agrees {agreement:7.2%}  right {accuracy:7.2%}")


if __name__ == "__main__":
    main()

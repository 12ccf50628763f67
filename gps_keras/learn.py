"""Teaches a model new images and corrections. The model is one folder, made if it is missing.

Usage: python -m gps_keras.learn --model=DIR [--label=NAME] [flags] PATH...

PATH is anything that main's --dataset takes. With --label, it is an image or a folder of images.
Images that the model knows are skipped, or moved if they are now under another class.
"""

import sys
from collections.abc import Sequence
from typing import Any

from absl.flags import FlagValues

from gps_keras.classifier.given import LabelledImages, labelled
from gps_keras.classifier.image_classifier import ImageClassifier
from gps_keras.cli.flags import Flag, flag_values
from gps_keras.cli.lessons import lesson_as, model_summary
from gps_keras.cli.models import MODEL_FOLDER, classes_in, make_or_change, model_flags, page_path
from gps_keras.cli.running import run_command
from gps_keras.data.reading import Reading
from gps_keras.methods.settings import MODEL_SETTINGS
from gps_keras.utils.errors import InputError
from gps_keras.utils.messages import joined
from gps_keras.utils.notes import note
from gps_keras.utils.system import expanded

_FLAGS = {
    "model": MODEL_FOLDER,
    "label": Flag("The class of all the images given."),
    "format": Flag("table or json.", "table", choices=["table", "json"]),
    "report": Flag("Also write this HTML page, which shows the images that seem mislabelled."),
    "ray_address": Flag("HOST:PORT or auto: the workers of this Ray cluster run a frozen encoder."),
    **model_flags(*MODEL_SETTINGS, *Reading.names(), "continue_from"),
}


def main(argv: Sequence[str]) -> int:
    return run_command(argv, __doc__, _FLAGS, _learn)


def _learn(values: FlagValues, paths: list[str]) -> None:
    if not values.model or not (paths or values.continue_from):
        raise InputError("Give --model=DIR and at least one folder, table or image.")
    place, page = expanded(values.model), page_path(values.report)
    reading = Reading(**flag_values(values, Reading.names()))
    if not paths:
        print(model_summary(make_or_change(values, "learn", lambda x: None)[0].classes, place))
        return
    # They stay open for the test and the page, which come once the lesson is safe on disk.
    with labelled(paths, values.label, reading, classes_in(place)) as images:
        model, lesson = make_or_change(
            values, "learn", lambda x: x.learn(images, ray_address=values.ray_address)
        )
        note(lesson.model.classifier.calibration.doubt)
        test = _test(model, images) if lesson.has_tests else None
        sys.stdout.write(lesson_as(values.format, lesson, test, place, page))
        if page:
            from gps_keras.cli.suspects_page import write_suspects_page

            write_suspects_page(page, lesson, place.absolute().name)


def _test(model: ImageClassifier, images: LabelledImages) -> dict[str, Any] | None:
    tests = LabelledImages(
        images.source.narrowed(None, True), images.data_set, skip_unreadable=True
    )
    try:
        with model.scoring(tests, None, Reading()) as card:
            return card.figures()
    except InputError as error:
        note(joined(["The model is saved, but was not tested.", error.message]))
        return None


if __name__ == "__main__":
    sys.exit(main(sys.argv))

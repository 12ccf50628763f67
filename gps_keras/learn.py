"""Teaches a model new images and corrections. The model is one folder, made if it is missing.

Usage: python -m gps_keras.learn --model=DIR [--label=NAME] [flags] PATH...

PATH is anything that main's --dataset takes. With --label, it is an image or a folder of images.
Images that the model knows are skipped, or moved if they are now under another class.
"""

import sys
from collections.abc import Sequence
from typing import Any

from absl import flags

from gps_keras.classifier.image_classifier import ImageClassifier
from gps_keras.classifier.photos import LabelledImages, labelled
from gps_keras.cli.lessons import lesson_as, model_summary
from gps_keras.cli.models import define_model_flags, make_or_change, page_path
from gps_keras.cli.running import flag_values, run_command
from gps_keras.data.reading import Reading
from gps_keras.methods.settings import MODEL_SETTINGS
from gps_keras.utils.errors import InputError
from gps_keras.utils.messages import joined
from gps_keras.utils.notes import note
from gps_keras.utils.system import expanded


def main(argv: Sequence[str]) -> int:
    values = flags.FlagValues()
    flags.DEFINE_string("model", None, "The model's folder.", flag_values=values)
    flags.DEFINE_string("label", None, "The class of all the images given.", flag_values=values)
    flags.DEFINE_enum("format", "table", ["table", "json"], "table or json.", flag_values=values)
    page_help = "Also write this HTML page, which shows the images that seem mislabelled."
    flags.DEFINE_string("report", None, page_help, flag_values=values)
    ray_help = "HOST:PORT or auto: the workers of this Ray cluster run a frozen encoder."
    flags.DEFINE_string("ray_address", None, ray_help, flag_values=values)
    define_model_flags(values, *MODEL_SETTINGS, *Reading.names(), "continue_from")
    return run_command(argv, __doc__, values, lambda paths: _learn(values, paths))


def _learn(values: flags.FlagValues, paths: list[str]) -> None:
    if not values.model or not (paths or values.continue_from):
        raise InputError("Give --model=DIR and at least one folder, table or image.")
    place, page = expanded(values.model), page_path(values.report)
    reading = Reading(**flag_values(values, Reading.names()))
    if not paths:
        print(model_summary(make_or_change(values, lambda model: None)[0].classes, place))
        return
    # They stay open for the test and the page, which come once the lesson is safe on disk.
    with labelled(paths, values.label, reading) as images:
        model, lesson = make_or_change(
            values, lambda x: x.learn(images, ray_address=values.ray_address)
        )
        note(lesson.model.classifier.calibration.doubt)
        test = _test(model, images) if lesson.has_tests else None
        sys.stdout.write(lesson_as(values.format, lesson, test, place))
        if page:
            from gps_keras.cli.suspects_page import write_suspects_page

            write_suspects_page(page, lesson, place.absolute().name)


def _test(model: ImageClassifier, images: LabelledImages) -> dict[str, Any] | None:
    tests = LabelledImages(images.source.narrowed(None, True), True, skip_unreadable=True)
    try:
        with model.scoring(tests, None, Reading()) as card:
            return card.figures()
    except InputError as error:
        note(joined(["The model is saved, but was not tested.", error.message]))
        return None


if __name__ == "__main__":
    sys.exit(main(sys.argv))

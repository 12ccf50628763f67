"""Teaches a model new images and corrections. The model is one folder, made if it is missing.

Usage: python -m gps_keras.learn --model=DIR [--label=NAME] [flags] PATH...

PATH is anything that main's --dataset takes. With --label, it is an image or a folder of images.
Images that the model knows are skipped, or moved if they are now under another class.
"""

import contextlib
import sys
from collections.abc import Sequence

from absl import flags

from gps_keras.commands import models
from gps_keras.commands.running import run_command
from gps_keras.runs.config import READING
from gps_keras.runs.settings import MODEL_SETTINGS
from gps_keras.utils.errors import InputError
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
    models.define_flags(values, *MODEL_SETTINGS, *READING, "continue_from")
    return run_command(argv, __doc__, values, lambda paths: _learn(values, paths))


def _learn(values: flags.FlagValues, paths: list[str]) -> None:
    if not values.model or not (paths or values.continue_from):
        raise InputError("Give --model=DIR and at least one folder, table or image.")
    from gps_keras.commands.lessons import lesson_as, model_summary
    from gps_keras.models.model import Model
    from gps_keras.teaching.lessons import Reader, teach
    from gps_keras.teaching.photos import Reading, labelled
    from gps_keras.teaching.storing import update
    from gps_keras.teaching.testing import score

    place, page, tell = expanded(values.model), models.page_path(values.report), models.Notes()
    reading = models.config_of(values, *READING)
    models.load_plugin(values)
    if not paths:
        print(model_summary(update(place, lambda x: models.starting_model(values, x, tell)), place))
        return
    with contextlib.ExitStack() as stack:
        source = stack.enter_context(labelled(paths, values.label, reading, tell))
        reader: Reader = Reading.photos
        if values.ray_address:
            from gps_keras.teaching.cluster import cluster_reader

            reader = stack.enter_context(cluster_reader(values.ray_address))
        options = {
            "follows_folders": values.label is None,
            "skip_unreadable": reading.skip_unreadable,
        }
        lessons = []

        def change(stored: Model | None) -> Model:
            model = models.starting_model(values, stored, tell, source.samples())
            lessons.append(teach(model, source, tell, reader=reader, **options))
            return lessons[-1].model

        model, card = update(place, change), None
        tell(model.classifier.calibration.doubt)
        try:
            if lessons[-1].has_tests:
                card = score(model, source.narrowed(None, True), tell, skip_unreadable=True)
        except InputError as error:
            tell(f"The model is saved, but was not tested. {error}")
        sys.stdout.write(lesson_as(values.format, lessons[-1], card, place))
        if page:
            from gps_keras.reports.pages.suspects import write_suspects_page

            write_suspects_page(page, lessons[-1], place.absolute().name)


if __name__ == "__main__":
    sys.exit(main(sys.argv))

"""Writes a model in a format that runs without this package.

Usage: python -m gps_keras.export --model=DIR --format=FORMAT [flags] OUT

OUT is a folder for saved_model, a .tflite file for litert and mediapipe, or an .onnx file.
"""

import sys
from collections.abc import Sequence

from absl.flags import FlagValues

from gps_keras.cli.flags import Flag
from gps_keras.cli.models import ANY_MODEL, model_flags, model_to_ask
from gps_keras.cli.running import run_command
from gps_keras.exporters.formats import FORMATS, MOST_COMPARED, require_exportable
from gps_keras.utils.errors import InputError
from gps_keras.utils.system import expanded
from gps_keras.utils.text import counted, printable

_FLAGS = {
    "model": ANY_MODEL,
    "format": Flag(f"One of {', '.join(FORMATS)}."),
    "quantize": Flag(
        "For litert and mediapipe, float16 or int8: the type to store the weights in."
    ),
    "photos": Flag(
        f"Compare the export with the model on up to {MOST_COMPARED:,} photos from here."
    ),
    **model_flags(),
}


def main(argv: Sequence[str]) -> int:
    return run_command(argv, __doc__, _FLAGS, _export)


def _export(values: FlagValues, paths: list[str]) -> None:
    if not (values.model and values.format and len(paths) == 1 and paths[0]):
        raise InputError(f"Give --model=DIR, --format={'|'.join(FORMATS)} and one output path.")
    require_exportable(out := expanded(paths[0]), values.format, values.quantize)
    model, photos = model_to_ask(values), values.photos or None
    compared = model.export(out, values.format, values.quantize, photos=photos)
    size = sum(each.stat().st_size for each in (out, *out.rglob("*")) if each.is_file())
    print(printable(f"Wrote {out}: {size / 1e6:,.{1 if size > 1e6 else 3}f} MB."))
    if compared:
        same, count = compared
        print(f"It gives the model's label on {same:,} of {counted(count, 'photo')}.")


if __name__ == "__main__":
    sys.exit(main(sys.argv))

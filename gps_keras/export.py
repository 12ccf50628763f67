"""Writes a model in a format that runs without this package.

Usage: python -m gps_keras.export --model=DIR --format=FORMAT [flags] OUT

OUT is a folder for saved_model, a .tflite file for litert and mediapipe, or an .onnx file.
"""

import sys
from collections.abc import Callable, Sequence

from absl import flags

from gps_keras.commands import models
from gps_keras.commands.running import run_command
from gps_keras.serving.formats import FORMATS, export, require_exportable
from gps_keras.utils.errors import InputError
from gps_keras.utils.system import expanded
from gps_keras.utils.text import counted, printable

_MOST_COMPARED = 1000
_FLAGS = {
    "model": "A model folder, a run folder or a .keras file.",
    "format": f"One of {', '.join(FORMATS)}.",
    "quantize": "For litert and mediapipe, float16 or int8: the type to store the weights in.",
    "photos": f"Compare the export with the model on up to {_MOST_COMPARED:,} photos from here.",
}


def main(argv: Sequence[str]) -> int:
    values = flags.FlagValues()
    for name, text in _FLAGS.items():
        flags.DEFINE_string(name, None, text, flag_values=values)
    models.define_flags(values)

    def body(paths: list[str]) -> None:
        if not (values.model and values.format and len(paths) == 1 and paths[0]):
            raise InputError(f"Give --model=DIR, --format={'|'.join(FORMATS)} and one output path.")
        out = expanded(paths[0])
        require_exportable(out, values.format, values.quantize)
        from gps_keras.data import find_images
        from gps_keras.evaluation.labelling import Labeller, label_files
        from gps_keras.runs.loading import load_learner

        files = find_images([expanded(values.photos)]) if values.photos else []
        files = files[:: len(files) // (_MOST_COMPARED + 1) + 1]
        models.load_plugin(values)
        learner = load_learner(expanded(values.model))
        classifier, (side, *rest) = learner.classifier(), learner.image_shape
        models.Notes()(classifier.calibration.doubt)
        if files and rest != [side, 3]:
            raise InputError("This model does not take square RGB images. Leave --photos out.")

        def labels(answer: Callable, side: int) -> list[str]:
            labeller = Labeller(learner.class_names, side, learner.enlarges_bicubically, answer)
            labelled, problems = label_files(labeller, files, 1)
            if problems:
                raise InputError("\n".join(problems))
            return [each["label"] for each in labelled]

        wanted = labels(lambda images: classifier.answer(learner.features_on_batch(images)), side)
        answer, side = export(learner.exportable(), out, values.format, values.quantize)
        size = sum(each.stat().st_size for each in (out, *out.rglob("*")) if each.is_file())
        print(printable(f"Wrote {out}: {size / 1e6:,.{1 if size > 1e6 else 3}f} MB."))
        # MediaPipe's export has probabilities alone, which rank the classes as scores do.
        if found := labels(lambda images: {"scores": answer(images)["probabilities"]}, side):
            same = sum(a == b for a, b in zip(found, wanted, strict=True))
            print(f"It gives the model's label on {same:,} of {counted(len(files), 'photo')}.")

    return run_command(argv, __doc__, values, body)


if __name__ == "__main__":
    sys.exit(main(sys.argv))

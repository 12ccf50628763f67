"""A model from a Keras learner: a new one, or a run's. Importing this imports TensorFlow."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from gps_keras.classifier.frozen import FrozenModel
from gps_keras.classifier.model import Model
from gps_keras.classifier.trained import TrainedModel
from gps_keras.encoders.names import FROM_SCRATCH, PATCHES
from gps_keras.methods.building import new_learner
from gps_keras.methods.settings import MODEL_SETTINGS, Settings, recipe_of
from gps_keras.storage import run_folder
from gps_keras.storage.keras_files import load_keras
from gps_keras.storage.learnt import note_if_unrecorded, read_record
from gps_keras.storage.record import Record
from gps_keras.utils.errors import InputError
from gps_keras.utils.forking import require_own_tensorflow
from gps_keras.utils.gpu_precision import bfloat16_warning
from gps_keras.utils.notes import note

_METHODS = {"SCR": "gps", "GPSPlus": "gps_plus", "SLDA": "slda", "SLDAPlus": "slda_plus"}


def new_model(settings: Settings, side: int) -> Model:
    require_own_tensorflow()
    if settings.precision == "mixed_bfloat16":
        note(bfloat16_warning())
    learner = new_learner(settings, recipe_of(settings, side), [])
    model = _model_of(learner, settings.as_stored(), Record.of_hashes())
    if isinstance(model, FrozenModel):
        model.encoder.convert()
    return model


def model_in_file(file: Path, needs_record: bool) -> Model:
    """With the settings and the record of the run beside it, if it is that run's."""
    run, settings, record = file.parent, {}, Record.of_hashes()
    if not run_folder.is_own_model(file):
        note(f"{file} is not the model that the run in {run} wrote. Was the folder mixed up?")
    else:
        if (run / run_folder.RESULTS).is_file():
            settings = run_folder.read_settings(run_folder.read_results(run))
        if needs_record:
            note_if_unrecorded(run)
        try:
            record = read_record(run)
        except InputError as error:
            if needs_record:
                raise
            note(error.message)
    learner = load_keras(file)
    classifier = learner.classifier() if learner.steps.numpy() else None
    model = _model_of(learner, settings, record)
    return model.with_classifier(classifier) if classifier else model


def _model_of(learner: Any, flags: Mapping[str, Any], record: Record) -> Model:
    """Takes the learner for its own. `flags` are those that it was made with, where known."""
    height, width, channels = learner.image_shape
    kind, own = type(learner).__name__, PATCHES if learner.frozen else FROM_SCRATCH
    guessed = {
        "method": _METHODS.get(kind, kind),
        "encoder": run_folder.MODEL if learner.enlarges_bicubically else own,
        "batch_size": 10,
        "flip": learner.flip,
    }
    settings = guessed | {n: flags[n] for n in MODEL_SETTINGS if flags.get(n) is not None}
    settings["image_size"] = height if (width, channels) == (height, 3) else None
    settings["bicubic"] = learner.enlarges_bicubically
    if learner.keeps_only_statistics:
        return FrozenModel.of(learner, settings, record)
    return TrainedModel.of(learner, settings, record)

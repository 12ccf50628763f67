"""Opening what --model names: a model folder, a finished run, or a .keras file."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from gps_keras.models import folder as model_folder
from gps_keras.models.frozen import FrozenModel
from gps_keras.models.loading import load_keras
from gps_keras.models.model import Model, Tell
from gps_keras.models.record import Record
from gps_keras.models.trained import TrainedModel
from gps_keras.networks.encoder_names import FROM_SCRATCH, PATCHES
from gps_keras.runs import folder
from gps_keras.runs.learnt import read_record
from gps_keras.runs.settings import MODEL_SETTINGS
from gps_keras.utils.errors import InputError

if TYPE_CHECKING:
    from gps_keras.learners.stream_model import StreamModel

_METHODS = {"SCR": "gps", "GPSPlus": "gps_plus", "SLDA": "slda", "SLDAPlus": "slda_plus"}


def load_learner(path: Path) -> StreamModel:
    folder_of_model = path.parent if path.name == model_folder.MANIFEST else path
    if model_folder.holds_model(folder_of_model):
        return model_folder.read(folder_of_model)[0].to_learner()
    return load_keras(folder.find_model(path))


def open_model(path: Path, tell: Tell, with_record: bool = True) -> Model:
    if model_folder.holds_model(path):
        return model_folder.read(path)[0]
    file = folder.find_model(path)
    run, settings, record = file.parent, {}, Record.of_hashes()
    if not folder.is_own_model(file):
        tell(f"{file} is not the model that the run in {run} wrote. Was the folder mixed up?")
    else:
        finished = (run / folder.RESULTS).is_file()
        settings = folder.read_settings(folder.read_results(run)) if finished else {}
        record = read_record(run, tell) if with_record else record
    learner = load_keras(file)
    classifier = learner.classifier() if learner.steps.numpy() else None
    model = model_of(learner, settings, record)
    return model.with_classifier(classifier) if classifier else model


def model_of(learner: StreamModel, flags: Mapping[str, Any], record: Record) -> Model:
    """Takes the learner over. `flags` are those that it was made with, as far as they are known."""
    from gps_keras.learners.slda import SLDA

    height, width, channels = learner.image_shape
    if height != width or channels != 3:
        raise InputError("Files are read as square RGB images, and this model takes others.")
    kind, own = type(learner).__name__, PATCHES if learner.frozen else FROM_SCRATCH
    guessed = {
        "method": _METHODS.get(kind, kind),
        "encoder": folder.MODEL if learner.enlarges_bicubically else own,
        "batch_size": 10,
        "flip": learner.flip,
    }
    settings = guessed | {n: flags[n] for n in MODEL_SETTINGS if flags.get(n) is not None}
    settings |= {"image_size": height, "bicubic": learner.enlarges_bicubically}
    # A subclass that learns in its own way may keep more than the statistics.
    if isinstance(learner, SLDA) and type(learner).learn is SLDA.learn:
        return FrozenModel.of(learner, settings, record)
    return TrainedModel.of(learner, settings, record)


def earlier_model(path: Path) -> tuple[Path, dict[str, Any], list[str]]:
    """For --continue_from: the file whose hash stands for the model, its settings and classes."""
    if model_folder.holds_model(path):
        listed = model_folder.manifest(path)
        return path / model_folder.MANIFEST, listed["settings"], list(listed["classes"])
    results = folder.read_results(path)
    return folder.own_model(path), folder.read_settings(results), results["classes"]

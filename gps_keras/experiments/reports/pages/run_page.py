"""What a run's own report says."""

import math

from gps_keras.core.scorecard import Scorecard
from gps_keras.data.catalog import NAMED_SETS
from gps_keras.data.readers import demo
from gps_keras.encoders.names import FROM_SCRATCH
from gps_keras.experiments.reports import paper, tables, units
from gps_keras.experiments.reports.groups import Group
from gps_keras.experiments.reports.page import Figure, Page, Section, Table
from gps_keras.experiments.reports.pages.mistakes import accuracy_headlines, mistakes_section
from gps_keras.experiments.reports.plots import charts, galleries
from gps_keras.experiments.reports.plots.pictures import Pictures
from gps_keras.experiments.reports.record import FinishedRun
from gps_keras.utils.text import counted


def run_page(run: FinishedRun, pictures: Pictures, card: Scorecard | None = None) -> Page:
    scores = accuracy_headlines(card.figures()) if card else []
    sections = [mistakes_section(card)] if card and scores else []
    if earlier := run.results.get("earlier_classes"):
        rows = [
            (name, units.percent(x["before"]), units.percent(x["after"]))
            for name, x in earlier["classes"].items()
        ]
        text = f"Their accuracy went from {earlier['before']:.1%} to {earlier['after']:.1%}."
        table = Table(("Class", "Before (%)", "After (%)"), rows, "<>>", "By class")
        sections.append(Section("Earlier classes", [text, table]))
    # A benchmark's page opens on its tasks, and a page of photos on the model's mistakes.
    by_task = run.data_name in (demo.NAME, *NAMED_SETS) or not scores
    over_tasks = Section("Accuracy", _against_paper(run), _accuracy_figures(run))
    sections.insert(0 if by_task else len(sections), over_tasks)
    if by_task and not math.isnan(run.accuracy) and (len(run.matrix) > 1 or not scores):
        scores = _task_headlines(run) + scores
    if len(run.anytime_curve):
        scores.append(("Anytime accuracy", f"{run.anytime_accuracy:.1%}"))
    figures = galleries.memory_figures(pictures, run, run.method)
    figures += galleries.storage_figures(pictures, run, run.method)
    if figures:
        memory = run.results["memory"]
        held = (
            f"The replay buffer holds {counted(run.exemplars, 'image')} in "
            f"{units.size(memory['used_bytes'])} of its {units.size(memory['budget_bytes'])}. "
            "The pictures below are training images."
        )
        sections.append(Section("Replay buffer", [held], figures))
    if len(run.matrix) > 1:
        sections.append(Section("Tasks", [tables.tasks_table(run)]))
    flags = _listing(run.results["config"], "Flag", "Flags")
    versions = _listing(run.results["environment"], "With", "Versions and device")
    sections.append(Section("Settings", [flags, versions]))
    title = f"{run.method} on {run.data_name}"
    shown = [section for section in sections if section.blocks or section.figures]
    return Page(title, _summary(run), shown, scores + _costs(run))


def _summary(run: FinishedRun) -> str:
    learnt = sum(map(len, run.task_classes))
    budget = run.settings.get("buffer")
    tasks = f" in {len(run.matrix):,} tasks" if len(run.matrix) > 1 else ""
    encoder = run.results.get("encoder", {}).get("name") or run.settings.get("encoder")
    text = (
        f"{counted(learnt, 'class')}{tasks} at {run.settings['image_size']} px, with the encoder "
        f"{encoder or FROM_SCRATCH} and seed {run.seed}. "
        f"{f'The replay buffer has K = {budget:,}' if budget else 'The model stores no images'}."
    )
    if run.settings.get("continue_from"):
        text += (
            " It continues an earlier run: accuracies are on the new data's test images, "
            f"classified among all {len(run.classes):,} classes."
        )
    if "stream" in run.settings:
        told = ", but the method was told where they end" * run.uses_task_ends
        text += f" The tasks were blurry{told}."
    if run.settings.get("holdout"):
        text += " It was tested on images held out from training, not on the test split."
    return text


def _task_headlines(run: FinishedRun) -> list[tuple[str, str]]:
    lines = [("Average end accuracy", f"{run.accuracy:.1%}")]
    return lines + [("Forgetting", f"{run.forgetting:.1%}")] * (len(run.matrix) > 1)


def _costs(run: FinishedRun) -> list[tuple[str, str]]:
    lines = {
        "Training time": units.duration(run.train_seconds),
        "Peak RAM": units.size(run.host_bytes),
        "Peak GPU memory": units.size(run.gpu_bytes),
        "Kept to go on learning": units.size(run.state_bytes),
    }
    return [(what, value) for what, value in lines.items() if value != units.ABSENT]


def _against_paper(run: FinishedRun) -> list[str]:
    if published := paper.counterpart(run):
        return [f"The paper reports {tables.published_text(published)}% for this experiment."]
    if published := paper.gps_reference(run):
        return [
            f"{run.method} is not in the paper, whose GPS reaches "
            f"{tables.published_text(published)}% on this data set with the same K."
        ]
    return []


def _accuracy_figures(run: FinishedRun) -> list[Figure]:
    alone, figures = {run.method: Group([run])}, []
    if len(run.matrix) > 1 and not math.isnan(run.accuracy):
        figures += [
            Figure("curve", "Accuracy over tasks", charts.CURVES_HINT, charts.curves(alone)),
            Figure("matrix", "Accuracy matrix", charts.MATRICES_HINT, charts.matrices(alone)),
        ]
    if len(run.anytime_curve):
        svg = charts.anytime(alone)
        figures.append(Figure("anytime", "Anytime accuracy", charts.ANYTIME_HINT, svg))
    return figures


def _listing(values: dict[str, object], heading: str, folded_as: str) -> Table:
    rows = [(name, str(value)) for name, value in values.items() if value is not None]
    return Table((heading, "Value"), rows, "<<", folded_as)

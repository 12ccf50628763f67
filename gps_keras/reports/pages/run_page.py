"""What a run's own report says."""

from gps_keras.evaluation.scorecard import Scorecard
from gps_keras.reports import paper, tables, units
from gps_keras.reports.groups import Group
from gps_keras.reports.page import Figure, Page, Section, Table
from gps_keras.reports.pages.mistakes import mistakes_section
from gps_keras.reports.plots import charts, galleries
from gps_keras.reports.plots.pictures import Pictures
from gps_keras.reports.record import Record
from gps_keras.utils.text import counted


def run_page(run: Record, pictures: Pictures, card: Scorecard | None = None) -> Page:
    sections = [Section("Accuracy", _against_paper(run), _accuracy_figures(run))]
    if card:
        sections.append(mistakes_section(card))
    if earlier := run.results.get("earlier_classes"):
        rows = [
            (name, units.percent(x["before"]), units.percent(x["after"]))
            for name, x in earlier["classes"].items()
        ]
        text = f"Their accuracy went from {earlier['before']:.1%} to {earlier['after']:.1%}."
        table = Table(("Class", "Before (%)", "After (%)"), rows, "<>>", "By class")
        sections.append(Section("Earlier classes", [text, table]))
    figures = galleries.memory_figures(pictures, run, run.method)
    figures += galleries.storage_figures(pictures, run, run.method)
    if figures:
        memory = run.results["memory"]
        held = (
            f"The memory holds {counted(run.exemplars, 'exemplar')} in "
            f"{memory['used_bytes']:,} of its {memory['budget_bytes']:,} bytes. "
            "The pictures below are training images."
        )
        sections.append(Section("Memory", [held], figures))
    sections += [
        Section("Tasks", [tables.tasks_table(run)]),
        Section(
            "Settings", [_listing(run, "config", "Flag"), _listing(run, "environment", "With")]
        ),
    ]
    title = f"{run.method} on {run.data_name}"
    shown = [section for section in sections if section.blocks or section.figures]
    return Page(title, _summary(run), shown, _headlines(run))


def _summary(run: Record) -> str:
    learnt = sum(map(len, run.task_classes))
    budget = run.settings.get("buffer")
    text = (
        f"{counted(learnt, 'class')} in {counted(len(run.matrix), 'task')} "
        f"at {run.settings['image_size']} px, with "
        f"{f'a memory of K = {budget:,}' if budget else 'no memory'} and seed {run.seed}."
    )
    if run.settings.get("continue_from"):
        text += (
            " It continues an earlier run: accuracies are on the new data's test images, "
            f"classified among all {len(run.classes):,} classes."
        )
    if run.settings.get("holdout"):
        text += " It was tested on images held out from training, not on the test split."
    return text


def _headlines(run: Record) -> list[tuple[str, str]]:
    several_tasks = len(run.matrix) > 1
    lines = {
        "Average end accuracy": f"{units.percent(run.accuracy)}%",
        "Forgetting": f"{units.percent(run.forgetting)}%" if several_tasks else units.ABSENT,
        "Training time": units.duration(run.train_seconds),
        "Peak RAM": units.size(run.host_bytes),
        "Peak GPU memory": units.size(run.gpu_bytes),
        "Extra state": units.size(run.extra_state_bytes),
        "All state": units.size(run.state_bytes),
    }
    return [(what, value) for what, value in lines.items() if value != units.ABSENT]


def _against_paper(run: Record) -> list[str]:
    if published := paper.counterpart(run):
        return [f"The paper reports {tables.published_text(published)}% for this experiment."]
    if published := paper.gps_reference(run):
        return [
            f"{run.method} is not in the paper, whose GPS reaches "
            f"{tables.published_text(published)}% on this data set with the same K."
        ]
    return []


def _accuracy_figures(run: Record) -> list[Figure]:
    if len(run.matrix) == 1:
        return []
    alone = {run.method: Group([run])}
    return [
        Figure(
            "curve",
            "Accuracy over tasks",
            "The last point is the average end accuracy.",
            charts.curves(alone),
        ),
        Figure(
            "matrix",
            "Accuracy matrix",
            "Read down a column to see a task being forgotten.",
            charts.matrices(alone),
        ),
    ]


def _listing(run: Record, key: str, heading: str) -> Table:
    rows = [(name, str(value)) for name, value in run.results[key].items() if value is not None]
    folded_as = "Versions and device" if key == "environment" else "Flags"
    return Table((heading, "Value"), rows, "<<", folded_as)

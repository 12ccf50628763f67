"""What a report of many runs says."""

from collections.abc import Mapping, Sequence

from gps_keras.experiments.reports import paper, tables, units
from gps_keras.experiments.reports.groups import Comparison, Group
from gps_keras.experiments.reports.page import Figure, Page, Section, Table
from gps_keras.experiments.reports.plots import charts, galleries
from gps_keras.experiments.reports.plots.pictures import Pictures
from gps_keras.experiments.reports.record import FinishedRun
from gps_keras.utils.text import counted

_MOST_IN_A_CHART = 20
_MOST_PICTURED = 4
_PICTURED_FIRST = ("gps", "scr", "gps_plus", "ssd")

_COLUMNS = Table(
    ("Column", "Meaning"),
    [
        ("K", "The replay buffer's budget, in full-size images."),
        ("f", "The factor by which each side of a stored image shrinks."),
        ("Accuracy", "The mean over tasks after the last one, averaged over seeds."),
        ("SD", "The sample standard deviation of the accuracy. It needs two seeds."),
        ("95% CI", "The t interval of the mean accuracy. It needs two seeds."),
        ("Anytime", "The mean accuracy of the tests within the stream, on the classes so far."),
        ("Paired difference", "In points, between runs of one seed, with its t interval."),
        ("Forgetting", "How far a task ends below its best, averaged over tasks and seeds."),
        ("Training time", "Time in training steps, averaged over seeds."),
        ("Peak RAM, GPU", "The most that any seed's process held."),
        ("Extra state", "What a method keeps beyond its buffer, one network and its optimiser."),
        ("All state", "All that it must keep to go on learning, with the weights and the buffer."),
    ],
    "<<",
)


def pictured(comparison: Comparison) -> list[FinishedRun]:
    """The few runs whose pictures are worth the space: one of a method, at its smallest K."""
    of_method: dict[str, FinishedRun] = {}
    for group in comparison.groups:
        for run in group.runs:
            if run.pictures and run.exemplars:
                of_method.setdefault(run.method, run)
    methods = dict.fromkeys(name for name in (*_PICTURED_FIRST, *of_method) if name in of_method)
    return [of_method[name] for name in methods][:_MOST_PICTURED]


def summary_page(
    comparisons: Sequence[Comparison],
    pictures: Mapping[FinishedRun, Pictures],
    left_out: Sequence[tuple[str, str]],
    title: str,
    baseline: str | None = None,
) -> Page:
    runs = {run for each in comparisons for group in each.groups for run in group.runs}
    sections = [_comparison(each, pictures, baseline) for each in comparisons]
    if pairs := resolution_pairs(comparisons):
        caption = (
            "gps and scr under equal settings, at the K nearest to one image per class. "
            "The number is the ratio of their accuracies."
        )
        figure = Figure("gain", "Gain against resolution", caption, charts.resolution(pairs))
        sections.append(Section("Resolution", [], [figure]))
    if missing := paper.not_run(runs):
        total = len(paper.PUBLISHED)
        text = (
            f"The paper's tables hold {total} experiments. The runs above repeat "
            f"{total - len(missing) or 'none'} of them under its protocol. These are the rest."
        )
        sections.append(Section("Not run", [text, tables.not_run_table(missing)]))
    sections.append(Section("Reading the tables", [_COLUMNS]))
    summary = (
        f"Average end accuracy and cost of {counted(len(runs), 'run')}. "
        "A row holds runs that differ only in their seed."
    )
    if left_out:
        summary += f" The last section names what was left out ({len(left_out):,})."
        sections.append(Section("Left out", [Table(("Folder", "Why"), sorted(left_out), "<<")]))
    return Page(title, summary, sections)


def resolution_pairs(comparisons: Sequence[Comparison]) -> list[tuple[Group, Group]]:
    """An (scr, gps) pair from each comparison that has one, if they span two image sizes."""
    chosen = []
    for comparison in comparisons:
        pairs = [
            (scr, gps)
            for gps in comparison.groups
            if (gps.first.method, gps.factor) == ("gps", 2)
            for scr in comparison.groups
            if (scr.first.method, scr.buffer, scr.options) == ("scr", gps.buffer, gps.options)
        ]
        if pairs:
            distances = [abs((gps.buffer or 0) - len(gps.first.classes)) for _, gps in pairs]
            chosen.append(pairs[distances.index(min(distances))])
    sizes = {pair: pair[0].first.settings["image_size"] for pair in chosen}
    return sorted(chosen, key=sizes.__getitem__) if len(set(sizes.values())) > 1 else []


def _comparison(
    comparison: Comparison, pictures: Mapping[FinishedRun, Pictures], baseline: str | None
) -> Section:
    results = tables.results_table(comparison)
    shared, devices = dict(comparison.shared_options), comparison.devices
    if shared.get("shuffle_classes"):
        del shared["shuffle_classes"]
    notes = [f"Settings of all rows: {units.flags(shared)}."] if shared else []
    notes.append(
        f"Timed on {devices[0]}."
        if len(devices) == 1
        else "The runs used different devices, so their times and peak memory do not compare."
    )
    if "Paper" in results.header:
        notes.append("Paper is the paper's mean and SD of ten runs under the same protocol.")
    if "Paper's GPS" in results.header:
        notes.append(
            "gps_plus is not in the paper: Paper's GPS is another method on the same data and K."
        )
    told = sorted({group.first.method for group in comparison.groups if group.first.uses_task_ends})
    if told and "stream" in comparison.example.settings:
        notes.append(f"These were told where the blurry tasks end: {', '.join(told)}.")
    figures = [figure for part in _parts(comparison) for figure in _charts(comparison, *part)]
    figures += _galleries(comparison, pictures)
    paired = tables.paired_table(comparison, baseline)
    blocks = results, " ".join(notes), paired, tables.seeds_table(comparison)
    return Section(comparison.title, [block for block in blocks if block], figures)


def _parts(comparison: Comparison) -> list[tuple[list[Group], int | None]]:
    """All groups, or those of each K if there are too many for one chart. Offline ones are last."""
    groups = sorted(comparison.groups, key=lambda g: (g.first.is_offline, -g.accuracy.mean))
    budgets = sorted({group.buffer for group in groups if group.buffer})
    if len(groups) <= _MOST_IN_A_CHART or len(budgets) < 2:
        return [(groups, None)]
    return [([group for group in groups if group.buffer in (k, None)], k) for k in budgets]


def _charts(comparison: Comparison, groups: list[Group], budget: int | None) -> list[Figure]:
    cut = f" The best {_MOST_IN_A_CHART} of {len(groups)} rows." * (len(groups) > _MOST_IN_A_CHART)
    shown = comparison.labels(groups[:_MOST_IN_A_CHART])
    figures = []

    def add(name: str, title: str, caption: str, svg: bytes) -> None:
        if budget:
            name, title = f"{name}-k{budget}", f"{title}, K = {budget:,}"
        figures.append(Figure(name, title, caption + cut, svg))

    streamed = {label: group for label, group in shown.items() if len(group.matrix) > 1}
    if streamed:
        add("curves", "Accuracy over tasks", _curves_caption(shown, streamed), charts.curves(shown))
        caption = f"The mean over seeds. {charts.MATRICES_HINT}"
        add("matrices", "Accuracy matrices", caption, charts.matrices(streamed))
    if tested := {label: group for label, group in shown.items() if group.is_tested_anytime}:
        add("anytime", "Anytime accuracy", charts.ANYTIME_HINT, charts.anytime(tested))
    on_gpu = all(group.gpu_bytes for group in shown.values())
    memory = "Peak GPU memory" if on_gpu else "Peak RAM"
    peaks = [group.gpu_bytes if on_gpu else group.host_bytes for group in shown.values()]
    # Offline training is so far out on both axes that it would crowd the rest into a corner.
    online = {label: group for label, group in shown.items() if not group.first.is_offline}
    if len(online) > 1:
        bubbles, caption = peaks[: len(online)], "Higher and further left is better."
        if largest := max(peak or 0 for peak in bubbles):
            caption += f" {memory}, where known, is a bubble's area, up to {units.size(largest)}."
        add("trade-off", "Accuracy against time", caption, charts.trade_off(online, bubbles))
    sized = [group for group in online.values() if group.state_bytes]
    if len(sized) > 1:
        caption = "Bytes are all that a learner keeps. A line joins one method's sizes."
        add("bytes", "Accuracy against bytes", caption, charts.bytes_and_time(sized))
    if len(shown) > 1:
        caption = "Time is that of the training steps, without tests and checkpoints."
        add("cost", "The cost of training", caption, charts.costs(shown, peaks, memory))
    return figures


def _curves_caption(shown: Mapping[str, Group], streamed: Mapping[str, Group]) -> str:
    caption = charts.CURVES_HINT
    if any(len(group.runs) > 1 for group in streamed.values()):
        caption += " A band spans the seeds."
    if len(streamed) < len(shown):
        caption += " A dashed line is offline training on all classes."
    return caption


def _galleries(comparison: Comparison, pictures: Mapping[FinishedRun, Pictures]) -> list[Figure]:
    storage: dict[object, list[Figure]] = {}
    memories = []
    for label, group in comparison.labels(comparison.groups).items():
        for run in filter(pictures.__contains__, group.runs):
            # Methods that share a codec would repeat its figures.
            codec = *pictures[run].stages, *map(run.settings.get, ("codec", "enlarge"))
            if codec not in storage or run.method == "gps":
                storage[codec] = galleries.storage_figures(pictures[run], run, label)
            memories += galleries.memory_figures(pictures[run], run, label)
    return [*memories, *(figure for figures in storage.values() for figure in figures)]

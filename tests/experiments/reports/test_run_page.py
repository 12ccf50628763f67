import tracemalloc

import numpy as np
import pytest

from gps_keras.core.scorecard import Scorecard
from gps_keras.experiments.reports.pages.run_page import run_page
from gps_keras.experiments.reports.plots.pictures import Pictures
from gps_keras.experiments.reports.record import FinishedRun
from gps_keras.experiments.reports.writers import as_html
from tests.experiments.reports.results import results

NO_PICTURES = Pictures({}, {}, *[np.zeros(0)] * 4)


def card(truth, guesses):
    picture = np.zeros((4, 4, 3), np.uint8), "a.png"
    sure = np.ones(len(truth))
    truth, guesses = np.array(truth, str), np.array(guesses, str)
    return Scorecard(sorted(set(truth)), truth, guesses, sure, sure > 0, lambda _: picture)


def page(card, name="photos", tasks=1, **changes):
    data = {"name": name, "classes": 4, "tasks": tasks, "image_size": 8}
    content = results(data, method="slda_plus", encoder="dinov2_small") | changes
    return run_page(FinishedRun(content, place="run"), NO_PICTURES, card)


PETS = card(["cat"] * 10 + ["dog"] * 10, ["cat"] * 13 + ["dog"] * 7)


@pytest.mark.parametrize("tasks", [1, 2])
def test_a_page_of_photos_opens_on_counts_and_mistakes(tasks):
    shown = page(PETS, tasks=tasks)
    assert shown.headlines[:2] == [
        ("Accuracy: 17 of 20 right", "85.0%"),
        ("Its 95% interval", "64.0% to 94.8%"),
    ]
    assert "dinov2_small" in shown.summary
    assert shown.sections[0].title == "Mistakes"
    assert shown.sections[0].blocks[1].rows[0] == ("dog", "10", "70.0", "cat (3)")
    assert "Forgetting" not in dict(shown.headlines)
    assert ("Tasks" in [each.title for each in shown.sections]) == (tasks > 1)


def test_a_page_of_a_benchmark_opens_on_its_tasks():
    shown = page(PETS, "cifar100", 2)
    assert (shown.headlines[0][0], shown.sections[0].title) == ("Average end accuracy", "Accuracy")


@pytest.mark.parametrize(
    ("tested", "matrix", "accuracy"),
    [(card([], []), [[None, None]] * 2, None), (PETS, [[None, None], [None, 0.85]], 0.85)],
)
def test_tasks_with_no_test_image(tested, matrix, accuracy):
    changes = {"accuracy_matrix": matrix, "average_end_accuracy": accuracy, "forgetting": accuracy}
    shown = page(tested, tasks=2, **changes)
    assert "nan%" not in as_html(shown)
    assert ("85.0%" in dict(shown.headlines).values()) == bool(accuracy)


def test_the_memory_for_a_page_grows_with_the_classes_and_not_with_their_square():
    names = [f"class {n}" for n in range(4000)]
    tracemalloc.start()
    shown = page(card(names, names))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < len(names) ** 2
    assert sum(len(table.rows) for table in shown.sections[0].blocks[1:]) == len(names)

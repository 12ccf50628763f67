import numpy as np
import pytest

from gps_keras import ImageClassifier, InputError, Prediction
from gps_keras.classifier import suggestions
from tests.classifier.pets import COLOURS, picture, pictures, write
from tests.helpers import use_small_encoders

pytestmark = pytest.mark.filterwarnings("ignore:There are too few images")


def pile_of(seed=0, **counts):
    keys = [(kind, 100 + n) for kind, count in counts.items() for n in range(count)]
    keys = [keys[row] for row in np.random.default_rng(seed).permutation(len(keys))]
    return [picture(*key) for key in keys], [kind for kind, _ in keys]


@pytest.mark.parametrize("most_held", [10_000, 70])
def test_an_empty_model_offers_one_of_each_group_first(blank, monkeypatch, most_held):
    monkeypatch.setattr(suggestions, "MOST_HELD", most_held)
    images, kinds = pile_of(cat=100, dog=35, fox=15)
    found = blank().suggest(iter(images), 3)
    assert {kinds[each.index] for each in found} == set(kinds)
    assert {(each.label, each.known, each.path) for each in found} == {(None, False, None)}


def test_a_taught_model_asks_for_a_rare_new_class_and_for_photos_between_two(blank):
    (model := blank()).learn(*pile_of(cat=30, dog=30))
    between = np.where(np.arange(16)[:, None, None] % 2, picture("cat", 7), picture("dog", 7))
    images = [*pictures("cat", range(300, 360)), *pictures("dog", range(300, 360))]
    found = model.suggest([*images, between, *pictures("fox", range(3))], 3)
    assert 120 in {each.index for each in found}
    assert any(each.index > 120 and not each.known for each in found)


def test_it_passes_over_what_is_learnt_and_offers_one_of_a_burst(blank, tmp_path):
    model, photos = blank(), write(tmp_path, numbers=range(6))
    model.learn([*pictures("cat", range(4)), *pictures("dog", range(4))], [0] * 4 + [1] * 4)
    bursts = [picture(*key) + n for key in (("fox", 0), ("cat", 0)) for n in range(5)]
    guesses, found = model.predict([photos, *bursts]), model.suggest([photos, *bursts], 99)
    places = sorted(each.index for each in found)
    assert (places[:4], len(places), 12 <= places[4] < 17) == ([4, 5, 10, 11], 5, True)
    for each in found:
        own = guesses[each.index]
        assert (isinstance(each, Prediction), each.path, each.label) == (True, own.path, own.label)
        assert each.scores == pytest.approx(own.scores, abs=1e-4)


def test_the_choice_does_not_depend_on_the_order_and_ranks_any_number(blank, monkeypatch):
    monkeypatch.setattr(suggestions, "_MOST_COMPARED", 20)
    (model := blank()).learn(*pile_of(cat=3, dog=3))
    images = [picture(kind, n) for kind in COLOURS for n in range(8)]
    one, other = ([x.index for x in model.suggest(images[::step], 99)] for step in (1, -1))
    assert one == [31 - index for index in other]
    assert sorted(one) == list(range(32))


def test_each_pick_is_the_best_by_a_plain_loop():
    random = np.random.default_rng(0)
    rows = random.normal(size=(33, 5))
    rows /= np.linalg.norm(rows, axis=1, keepdims=True)
    doubts, guesses, sizes = random.random(30), random.integers(0, 3, 30), np.array([1, 2, 5])
    labelled, picks = (
        [30, 31, 32],
        suggestions._covering(rows[:30], rows[30:], doubts, guesses, sizes),
    )

    def cost(*more):
        nearest = (min(np.sum((x - rows[n]) ** 2) for n in [*labelled, *more]) for x in rows[:30])
        return doubts @ list(nearest)

    def size(row):
        return sizes[guesses[row]] + sum(guesses[n] == guesses[row] for n in labelled[3:])

    for _ in range(6):
        labelled.append(max(range(30), key=lambda row: (cost() - cost(row)) / size(row)))
        assert next(picks) == labelled[-1]


def test_bad_input_is_refused(blank):
    for count in (0, 1.5, "3"):
        with pytest.raises(InputError, match="count"):
            blank().suggest(picture("cat", 0), count)
    with pytest.raises(InputError, match="no images"):
        blank().suggest([])
    with pytest.raises(InputError, match=r"images\[1\]"):
        blank().suggest([picture("cat", 0), b"no"])
    with pytest.warns(UserWarning, match=r"images\[0\]"):
        assert len(blank().suggest([b"no", picture("cat", 0)], skip_unreadable=True)) == 1


@pytest.mark.filterwarnings("ignore:Nothing was learnt")
def test_a_method_that_trains_suggests_too(monkeypatch):
    use_small_encoders(monkeypatch)
    model, (images, kinds) = ImageClassifier("gps", buffer=8, batch_size=4), pile_of(cat=8, dog=8)
    first = [each.index for each in model.suggest(images, 8)]
    model.learn([images[n] for n in first], [kinds[n] for n in first])
    assert sorted(first + [each.index for each in model.suggest(images)]) == list(range(16))

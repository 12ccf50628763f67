import pytest

from gps_keras import ImageClassifier
from gps_keras.classifier import pile
from gps_keras.classifier.encoder import Encoder
from tests.helpers import use_small_encoders
from tests.server.servers import in_thread, png, pngs

pytestmark = pytest.mark.filterwarnings("ignore:There are too few images")
PHOTOS = [png(kind, n) for kind in ("cat", "dog", "fox") for n in range(4, 10)]


def held(client, photos=PHOTOS):
    return client.upload("/pile", photos).json()["ids"]


def ask(client, ids, count=5):
    return client.post("/suggest", data={"ids": ",".join(ids), "count": count})


def test_it_suggests_what_the_library_does(client, pets):
    *ids, unreadable = held(client, [*PHOTOS, b"no"])
    found, model = ask(client, ids).json(), ImageClassifier.load(pets)
    assert (unreadable, found["revision"]) == (None, model.revision)
    assert found["next"] == [ids[each.index] for each in model.suggest(PHOTOS, 5)]
    rows = [found["photos"][key] for key in ids]
    assert [x["label"] for x in rows] == [each.label for each in model.predict(PHOTOS)]
    assert [x["learned"] for x in rows[:8]] == ["cat"] * 2 + [None] * 4 + ["dog"] * 2


def test_each_photo_passes_through_the_encoder_once(empty, monkeypatch):
    encoded, encode = [], Encoder._encoded
    ImageClassifier.load(empty)._built().encoder.held.clear()  # Of other tests' servers.
    with in_thread(empty) as client:
        monkeypatch.setattr(Encoder, "_encoded", lambda x, y: encoded.extend(y) or encode(x, y))
        ids = held(client)
        for label in ("a", "b", "c"):
            chosen = [PHOTOS[ids.index(key)] for key in ask(client, ids).json()["next"]]
            assert client.learn(chosen, label).json()["learned"] == 5
        assert client.learn(chosen[:2], "a").json()["relabelled"] == 2
        assert client.post("/undo").json()["classes"] == dict.fromkeys("abc", 5)
        assert (held(client), len(ask(client, ids).json()["next"])) == (ids, 3)
    assert len(encoded) == len(PHOTOS)


def test_the_photos_used_longest_ago_make_room(client, pets, monkeypatch):
    monkeypatch.setattr(
        pile, "MOST_BYTES", 20 * ImageClassifier.load(pets).features(PHOTOS[0]).nbytes
    )
    ids = held(client)
    assert ask(client, ids[:3]).ok
    owls = held(client, pngs("owl", range(4)))
    assert ask(client, [*ids[:3], *ids[5:], *owls]).ok
    refused = ask(client, ids)
    assert (refused.status_code, "does not hold 2 photos" in refused.text) == (410, True)


def test_another_model_in_the_folder_gets_none_of_the_old_features(client, pets, monkeypatch):
    ids = held(client)
    use_small_encoders(monkeypatch)
    trained = ImageClassifier("gps", image_size=16, buffer=8, batch_size=4)
    trained.learn(PHOTOS[:12], ["cat"] * 6 + ["dog"] * 6)
    trained.save(pets, overwrite=True)
    assert ask(client, ids).status_code == 410
    found = ask(client, held(client), 9).json()
    assert sorted(found["next"]) == sorted(ids[12:])
    assert [found["photos"][x]["label"] for x in ids] == [x.label for x in trained.predict(PHOTOS)]

import collections
import csv
import time
import zipfile

import pytest
from PIL import Image
from selenium.webdriver import ActionChains, Keys

from gps_keras import ImageClassifier
from gps_keras.classifier import folder, pile
from tests.classifier.pets import SMALL, pictures
from tests.server.browser import UNDO, chromium
from tests.server.servers import as_command, in_thread, png, pngs

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def scratch(tmp_path_factory):
    return tmp_path_factory.mktemp("chromium")


@pytest.fixture(scope="module")
def started(scratch):
    film(scratch, "cat")
    with chromium(scratch) as browser:
        yield browser


@pytest.fixture
def browser(started):
    started.screen(1200, 900)
    yield started
    started.get("about:blank")
    # Refused requests are logged too, and are expected. A script's errors are not.
    assert [x["message"] for x in started.get_log("browser") if x["source"] != "network"] == []


def film(scratch, kind):
    with (scratch / "camera.mjpeg").open("wb") as file:
        for pixels in pictures(kind, range(100, 300)):
            Image.fromarray(pixels).resize((64, 64), Image.Resampling.NEAREST).save(file, "JPEG")


def test_a_model_is_taught_by_camera_corrected_renamed_and_restarted(browser, scratch, tmp_path):
    place = tmp_path / "new"
    with as_command(place, *SMALL) as client:
        browser.get(client.address)
        browser.shows("#begin", "Name a class")
        for kind in ("cat", "dog"):
            film(scratch, kind)
            browser.one("#name").send_keys(kind, Keys.ENTER)
            # The first is recorded by the mouse, and the second by the keyboard.
            if kind == "cat":
                ActionChains(browser).click_and_hold(browser.card(kind, ".record")).perform()
            else:
                ActionChains(browser).send_keys(Keys.TAB).key_down(Keys.SPACE).perform()
            browser.until(lambda kind=kind: client.classes().get(kind, 0) >= 10)
            release = ActionChains(browser)
            (release.release() if kind == "cat" else release.key_up(Keys.SPACE)).perform()
            browser.shows("#verdict", kind)
            browser.one("#camera").click()

        film(scratch, "fox")
        browser.one("#camera").click()
        browser.shows("#verdict", "None of these")
        browser.one("#other-name").send_keys("fox", Keys.ENTER)
        browser.shows("#status", "Learnt 1 photo of “fox”")
        assert client.classes()["fox"] == 1

        owl = {"owl.png": png("owl", 0)}
        browser.drop(browser.card("cat"), owl)
        browser.shows("#status", "Learnt 1 photo of “cat”")
        before = client.classes()
        browser.drop(browser.one("#try"), owl)
        browser.shows("#bars", "fox")
        browser.bar("fox").click()
        browser.shows("#status", "Moved 1 photo to “fox”")
        browser.shows("#verdict", "fox")
        assert client.classes() == before | {"cat": before["cat"] - 1, "fox": 2}

        browser.card("dog", ".rename").send_keys(Keys.ENTER)
        browser.press("hound", Keys.ENTER)
        browser.shows("#bars", "hound")
        classes = client.classes()
        assert list(classes) == ["cat", "hound", "fox"]

    browser.shows("#error", "The server does not answer.")
    with as_command(place, *SMALL, port=client.port) as client:
        browser.until(lambda: not browser.one("#error").text)
        browser.refresh()
        browser.shows("#total", "3 classes")
        assert {x: int(browser.card(x, ".count").text.split()[0]) for x in classes} == classes
        film(scratch, "dog")
        browser.one("#camera").click()
        browser.shows("#verdict", "hound")
        browser.one("#camera").click()

        browser.one("#formats :first-child").click()
        browser.until((scratch / "saved_model.zip").exists)
        assert "model/saved_model.pb" in zipfile.ZipFile(scratch / "saved_model.zip").namelist()


def test_names_stay_text_and_errors_are_sentences(browser, client):
    name = '<img src=x onerror="throw 1">&amp;\''
    client.learn(pngs("fox", range(3)), name)
    client.learn(pngs("owl", range(3)), "__proto__")
    browser.get(client.address)
    browser.shows("#total", "4 classes, 18 photos")
    browser.drop(browser.one("#try"), {"fox.png": png("fox", 0)})
    browser.shows("#verdict", name)
    browser.drop(browser.card("__proto__"), {"good.png": png("owl", 9), "<img src=x>": b"no"})
    browser.shows("#error", "Cannot read the image <img src=x>: not a JPEG")
    assert [each.get_attribute("id") for each in browser.all("img")] == ["photo"]

    for answer in (Keys.ESCAPE, Keys.ENTER):
        assert name in client.classes()
        browser.card(name, ".remove").click()
        browser.shows("#consequence", name)
        browser.press(answer)
    browser.shows("#total", "3 classes, 15 photos")

    browser.card("__proto__", ".rename").click()
    browser.press("cat", Keys.ENTER)
    browser.shows("#question", "Join")
    browser.press(Keys.ENTER)
    browser.shows("#total", "2 classes")
    browser.drop(browser.card("dog"), {f"{n}.png": png("dog", n) for n in range(30)})
    browser.shows("#status", "Learnt 24 photos of “dog”. It knew 6 photos")
    assert client.classes() == {"cat": 9, "dog": 30}


def test_each_class_shows_its_own_figure(browser, client):
    browser.get(client.address)
    browser.shows("#classes", "100% recognised")
    client.learn([png("cat", n) for n in range(20, 23)], "dog")
    recall = client.get("/estimate").json()["classes"]["dog"]["recall"]
    assert recall < 0.7
    words = f"{recall:.0%} recognised, often taken for “cat”"
    browser.until(lambda: browser.card("dog", ".recall").text == words)


def test_200_classes_fit_a_phone(browser, empty):
    names = [f"class {n}" for n in range(199)] + ["long" * 40]
    model = ImageClassifier.load(empty)
    model.learn(pictures("cat", range(200)), names)
    model.save(empty)
    with in_thread(empty) as client:
        browser.screen(320, 640)
        browser.get(client.address)
        browser.shows("#total", "200 classes")
        browser.drop(browser.one("#try"), {"cat.png": png("cat", 199)})
        browser.shows("#verdict", "longlong")
        for selector in ("html", "#classes"):
            box = browser.one(selector)
            assert box.get_property("scrollWidth") == box.get_property("clientWidth")
        browser.one("#filter").send_keys("S 77")
        assert [x.text for x in browser.all("#classes li:not([hidden]) h3")] == ["class 77"]


def test_a_read_only_page_behind_a_token_only_predicts(browser, pets):
    with in_thread(pets, token="secret", read_only=True) as client:
        browser.get(client.address.replace("//", "//me:secret@"))
        browser.shows("#total", "2 classes")
        browser.drop(browser.one("#try"), {"dog.png": png("dog", 0)})
        browser.shows("#verdict", "dog")
        usable = [x.text for x in browser.all("button") if x.is_displayed() and x.is_enabled()]
        assert usable == ["Choose photo", "Start camera"]


def test_a_pile_is_labelled_by_keyboard_corrected_undone_and_downloaded(browser, scratch, empty):
    names = {"cat": "cat", "dog": 'dog, "big"', "fox": "=füchse"}
    photos = {f"{kind}{n}.png": png(kind, n) for kind in names for n in range(12)}
    photos["-cat copy.png"] = photos["cat0.png"]

    def kind_in(file):
        return file.lstrip("-")[:3]

    def current():
        browser.until(lambda: browser.all("#tiles .current:not(.done) :focus"))
        return browser.one("#tiles .current img").get_attribute("alt")

    def learnt(count):
        browser.shows("#total", f", {count} photo")
        browser.shows("#pile-total", f"{count} of 36")

    def digit(name):
        return str(
            [key.get_attribute("title") for key in browser.all("#keys button")].index(name) + 1
        )

    with in_thread(empty) as client:
        browser.get(client.address)
        browser.shows("#begin", "Name a class")
        browser.drop(browser.one("#pile"), photos | {"notes.txt": b"no photo"})
        browser.shows("#status", "Left out 1 unreadable image: notes.txt")
        given = []
        for count in range(1, 12):
            given.append(current())
            name = names[kind_in(given[-1])]
            browser.press(*[digit(name)] if name in client.classes() else [name, Keys.ENTER])
            learnt(count)
        assert set(map(kind_in, given[:3])) == set(names)

        # The grid's last photo gets a wrong class, and so the grid is renewed.
        last, before = current(), client.classes()
        wrong = next(name for kind, name in names.items() if kind != kind_in(last))
        browser.press(digit(wrong))
        browser.until(lambda: not browser.all("#tiles .done"))
        assert current() not in (*given, last)
        browser.press(UNDO)
        learnt(11)
        assert (client.classes(), current()) == (before, last)
        browser.press(digit(wrong))
        learnt(12)
        browser.press(Keys.ARROW_LEFT, digit(names[kind_in(last)]))
        browser.shows("#status", "Moved 1 photo")
        given.append(last)

        skipped = current()
        browser.press(Keys.DELETE)
        browser.shows("#tiles", "Skipped")
        given.append(current())
        browser.press(Keys.ENTER)
        learnt(13)
        truth = collections.Counter(names[kind_in(file)] for file in given)
        assert client.classes() == truth

    # A server that was started again has lost the pile, which the page then sends again.
    with as_command(empty, port=client.port):
        browser.one("#pile-download").send_keys(Keys.ENTER)
        browser.until((scratch / "labels.csv").exists)
        browser.screen(320, 640)
        page = browser.one("html")
        assert page.get_property("scrollWidth") == page.get_property("clientWidth")
    (files := empty.parent / "photos").mkdir()
    for name, content in (photos | {"labels.csv": (scratch / "labels.csv").read_bytes()}).items():
        (files / name).write_bytes(content)
    rows = list(csv.DictReader((files / "labels.csv").read_text("utf-8-sig").splitlines()))
    assert len(rows) == 37
    assert [row["label"] for row in rows if row["path"] == skipped] == [""]
    assert not any(row[x].startswith(("=", "-")) for row in rows for x in ("path", "label"))
    assert {row["path"] for row in rows if row["source"] == "given"} - {"./-cat copy.png"} == set(
        given
    )
    lesson = (model := ImageClassifier.load(empty)).learn(files / "labels.csv")
    assert (lesson.learned, lesson.relabelled) == (22, 0)
    assert model.classes == dict.fromkeys(names.values(), 12) | {names[kind_in(skipped)]: 11}


def test_keys_that_outrun_the_server_reach_the_photos_that_they_were_meant_for(
    browser, client, pets, monkeypatch
):
    write = folder.write
    monkeypatch.setattr(folder, "write", lambda *given: time.sleep(0.3) or write(*given))
    monkeypatch.setattr(pile, "MOST_PHOTOS", 20)
    browser.get(client.address)
    browser.shows("#total", "12 photos")
    browser.drop(browser.one("#pile"), {f"{n}.png": png("fox", n) for n in range(30)})
    browser.shows("#error", "A pile holds 20 photos, so the last 10 were left out.")
    browser.until(lambda: browser.all("#tiles .current :focus"))
    grid = [int(x.get_attribute("alt").removesuffix(".png")) for x in browser.all("#tiles img")]
    # The last key comes before the next grid, and so means no photo.
    browser.press("111", UNDO, UNDO, "2", Keys.DELETE, UNDO, "2", "1" * 9, "2")
    browser.shows("#total", "24 photos")
    browser.until(lambda: not browser.all("#tiles .done"))
    model = ImageClassifier.load(pets)
    lesson = model.learn([png("fox", n) for n in grid], ["cat", "dog", "dog", *["cat"] * 9])
    assert lesson.skipped == 12


def test_one_undo_takes_back_a_whole_drop(browser, client):
    browser.get(client.address)
    browser.shows("#total", "12 photos")
    browser.drop(browser.card("cat"), {f"{n}.png": png("dog", n) for n in range(30)})
    browser.shows("#last-change", "Learnt 24 images of 'cat'. Moved 6 images from 'dog' to 'cat'.")
    browser.one("#undo").click()
    browser.shows("#total", "2 classes, 12 photos")
    browser.until(lambda: not browser.one("#undo").is_displayed())


def test_only_a_named_sites_page_can_call_the_server(browser, pets, tmp_path):
    call = """fetch(arguments[0], { method: "POST", headers: { Authorization: "Bearer secret" },
        body: new URLSearchParams({ old: "cat", new: "lynx" }) })
        .then((answer) => answer.json()).then(arguments[1], () => arguments[1](null))"""
    # Another server's JSON is a page that has no policy against such calls.
    with (
        in_thread(pets) as named,
        in_thread(pets) as other,
        as_command(pets, "--token=secret", f"--allow_origin={named.address}/") as client,
    ):
        for site, expected in ((other, None), (named, {"lynx": 6, "dog": 6})):
            browser.get(f"{site.address}/health")
            answer = browser.execute_async_script(call, f"{client.address}/rename")
            assert (answer and answer["classes"]) == expected
    assert any("CORS" in each["message"] for each in browser.get_log("browser"))

import gzip
import tarfile
import zipfile

import pytest

from gps_keras.data.io import archives
from tests.data.miniatures import holds, load, noise, pack, refusal, save, write_splits

NAMES = ("café", "猫")
TRAIN, TEST = noise(NAMES), noise(NAMES, seed=1)


@pytest.fixture
def folder(tmp_path):
    return write_splits(tmp_path / "photos", TRAIN, TEST)


@pytest.mark.parametrize("kind", ["zip", "tar", "gztar", "bztar", "xztar"])
def test_an_archive_reads_as_its_folder(folder, kind):
    (folder / "train/猫/0.png").rename(folder / "train/猫/no extension")
    save(folder / "__MACOSX/train/._0.png", TRAIN["猫"][0])
    expected = load(folder).fingerprint
    found = load(pack(folder, kind))
    assert holds(found, TRAIN, TEST)
    assert (found.name, found.fingerprint) == ("photos", expected)


def test_zip_with_backslashes_and_unmarked_utf8(folder):
    path = folder.with_suffix(".zip")
    with zipfile.ZipFile(path, "w") as archive:
        for file in folder.rglob("*.png"):
            name = "\\".join(file.relative_to(folder).parts)
            archive.write(file, name.replace("猫", "#@#").replace("é", "@#@#"))
    data = path.read_bytes().replace(b"@#@#", "e\u0301_".encode()).replace(b"#@#", "猫".encode())
    path.write_bytes(data)
    assert load(path).class_names == ("café_", "猫")


def test_an_empty_class_in_an_archive(folder):
    (folder / "train/fox").mkdir()
    assert "fox' is empty" in refusal(pack(folder))


def test_an_entry_that_points_outside_is_refused(tmp_path, folder):
    with zipfile.ZipFile(path := pack(folder), "a") as archive:
        archive.writestr("../escaped.png", b"")
    assert "points outside" in refusal(path, data_dir=tmp_path / "data")
    assert not list(tmp_path.parent.rglob("escaped.png"))


def test_links_in_a_tar_stay_inside_it(tmp_path, folder):
    (folder / "test/猫/link.png").symlink_to(save(tmp_path / "private.png", TRAIN["猫"][0]))
    (folder / "test/猫/twin.png").hardlink_to(folder / "test/猫/0.png")
    path = pack(folder, "tar")
    assert "link.png: a link to something" in refusal(path)
    twinned = TEST | {"猫": [*TEST["猫"], TEST["猫"][0]]}
    assert holds(load(path, skip_unreadable=True), TRAIN, twinned)


@pytest.mark.parametrize("kind", ["zip", "tar", "gztar"])
def test_a_cut_archive(folder, kind):
    path = pack(folder, kind)
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    assert "Fetch" in refusal(path)


def test_a_tar_cut_between_two_files(folder):
    with tarfile.open(path := pack(folder, "tar")) as tar:
        last = tar.getmembers()[-1].offset
    path.write_bytes(path.read_bytes()[:last])
    assert "cut short" in refusal(path)


def test_a_compressed_tar_with_a_flipped_bit(folder):
    path = pack(folder, "tar")
    stored = bytearray(gzip.compress(path.read_bytes(), compresslevel=0))
    stored[stored.index(b"IDAT") + 20] ^= 1
    path.write_bytes(stored)
    assert "CRC check failed" in refusal(path)


def test_a_zip_with_a_password(folder):
    data = bytearray((path := pack(folder)).read_bytes())
    data[data.rindex(b"PK\x01\x02") + 8] |= 1
    path.write_bytes(data)
    assert "password" in refusal(path)


@pytest.mark.parametrize("kind", ["zip", "gztar"])
def test_limit_on_the_unpacked_size(folder, kind, monkeypatch):
    monkeypatch.setattr(archives, "ALWAYS_ALLOWED_BYTES", 0)
    (folder / "train/猫/zeros.png").write_bytes(bytes(5_000_000))
    assert "200 times its own size" in refusal(pack(folder, kind))

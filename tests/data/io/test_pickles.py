import collections
import os
import pickle

import numpy as np
import pytest

from gps_keras.data.io.pickles import read_pickle
from gps_keras.data.io.tree import DiskFile
from gps_keras.utils.errors import InputError


def read(tmp_path, data, *keys):
    (tmp_path / "data.pkl").write_bytes(data)
    return read_pickle(DiskFile(str(tmp_path / "data.pkl")), *keys)


@pytest.mark.parametrize("protocol", [2, 4, 5])
def test_arrays_and_containers(tmp_path, protocol):
    block = np.arange(24).reshape(2, 3, 4)
    arrays = [block.astype("u1"), block.astype(">f4"), block.T, block.transpose(1, 2, 0)]
    content = {"arrays": arrays, b"rows": collections.defaultdict(list, {b"a": [np.int64(7)]})}
    found, rows = read(tmp_path, pickle.dumps(content, protocol), "arrays", "rows")
    assert [x.tolist() for x in found] == [x.tolist() for x in arrays]
    assert rows == {"a": [7]}


def test_python_2_strings_and_arrays(tmp_path):
    data = (
        b"\x80\x02}(U\x04datacnumpy.core.multiarray\n_reconstruct\ncnumpy\nndarray\nK\x00\x85U\x01b"
        b"\x87R(K\x01K\x02\x85cnumpy\ndtype\nU\x02u1K\x00K\x01\x87R(K\x03U\x01|NNNJ\xff\xff\xff\xff"
        b"J\xff\xff\xff\xffK\x00tb\x89U\x02\x01\xfetbU\x05names]U\x05appleau."
    )
    array, names = read(tmp_path, data, "data", "names")
    assert (array.tolist(), names) == ([1, 254], ["apple"])


def test_code_is_not_run(tmp_path):
    class MakesFolder:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "made"),)

    with pytest.raises(InputError, match="mkdir, and only arrays"):
        read(tmp_path, pickle.dumps({"data": MakesFolder()}), "data")
    assert not (tmp_path / "made").exists()


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (pickle.dumps({"data": np.array([None])}), "not of numbers"),
        (pickle.dumps({"other": 1}), "no entry 'data'"),
        (pickle.dumps({"data": np.zeros(99)})[:400], "truncated"),
    ],
    ids=["objects", "wrong keys", "cut"],
)
def test_bad_pickles(tmp_path, data, cause):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, data, "data")

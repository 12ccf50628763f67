import json
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

NOTEBOOK = json.loads((Path(__file__).parents[2] / "docs/photos.ipynb").read_text("utf-8"))


@pytest.mark.pretrained
@pytest.mark.optimised_graphs
def test_it_goes_from_photos_to_a_served_model_with_pictures(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    pictures, names = [], {}
    monkeypatch.setattr(plt, "show", lambda: pictures.append(len(plt.gcf().axes)))
    for cell in NOTEBOOK["cells"]:
        if cell["cell_type"] == "code":
            exec("".join(cell["source"]), names)
    assert pictures == [3, 6]
    assert [answer.label for answer in names["answers"][:5]] == list("01234")
    assert names["titles"][-1] == "none of these"
    assert names["model"].classes == dict.fromkeys("01234", 20)
    assert "relabelled=1" in capsys.readouterr().out
    assert (tmp_path / "served/saved_model.pb").is_file()

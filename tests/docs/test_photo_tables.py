import importlib
import json
from pathlib import Path


def write(folder, name, method, accuracy, precision="float32"):
    file = folder / f"{name}-{method}-{precision}" / "results.json"
    file.parent.mkdir()
    figures = {
        "balanced_accuracy": accuracy,
        "balanced_interval": [accuracy - 0.02, accuracy + 0.01],
    }
    sizes = {"classes": 6, "training_images": 2000, "test_images": 500}
    file.write_text(
        json.dumps({"name": name, "method": method, "precision": precision} | figures | sizes)
    )


def test_each_cell_comes_from_its_own_file(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "tools")
    photos = importlib.import_module("docs_pages.photos")
    for name, base, change in (("trashnet", 0.5, 0.004), ("eurosat", 0.1, -0.01)):
        for step, method in enumerate(("logistic", "slda", "slda_plus")):
            write(tmp_path, name, method, base + step / 10)
        write(tmp_path, name, "slda_plus", base + 0.2 + change, "int8")
    results = photos.read(tmp_path)
    untuned, tuned = photos.accuracy_table(results).rows
    assert untuned[:4] == ("EuroSAT", "6", "2,000 + 500", "10.0 (8.0 to 11.0)")
    assert (tuned[0], *tuned[4:]) == ("TrashNet †", "60.0 (58.0 to 61.0)", "70.0 (68.0 to 71.0)")
    assert photos.precision_table(results).rows[0][1:] == ("-1.0", "+0.4", "-0.3")

"""Each example runs, finds its truth, is not in doubt, and ends in a picture."""

import runpy
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

EXAMPLES = sorted((Path(__file__).parents[1] / "examples").glob("*.py"))
LARGEST_ERRORS = {
    "attitude": 5,
    "battery": 0.02,
    "bearings": 0.4,
    "clutter": 30,
    "collision": 0.1,
    "fit_and_smooth": 0.6,
    "forecast": 0.15,
    "inertial": 3,
    "mapping": 2,
    "orbit": 6,
    "robot": 0.3,
    "source": 2,
}


@pytest.mark.filterwarnings("error::gsf.FilterWarning")
@pytest.mark.parametrize("script", EXAMPLES, ids=lambda path: path.stem)
def test_example(script, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    results = runpy.run_path(str(script), run_name="__main__")
    plt.close("all")
    assert results["error"] < LARGEST_ERRORS[script.stem]
    assert plt.imread(f"{script.stem}.png").std() > 0.05

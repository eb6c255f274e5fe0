import csv
import io
import json
import sys

import pytest
from typer.testing import CliRunner

from scenarios.bench import split_speed
from scenarios.cli import app
from scenarios.splitters import SPLITTERS, make_splitter
from splitting import L2Splitter, VittaldevRussellSplitter

OWN_SPLITTERS = """
from splitting import Split

class Halves:
    def __init__(self, offset=0.6):
        self.offset = offset

    def split(self, sigma=None, max_n=None):
        return Split([0.5, 0.5], [-self.offset, self.offset], (1 - self.offset**2) ** 0.5)

instance = Halves()
text = "a b"

def factory():
    return Halves()
"""


def gsf(*arguments):
    return CliRunner().invoke(app, [str(argument) for argument in arguments])


def as_json(*arguments):
    return json.loads(gsf("split", *arguments, "--format", "json").stdout)


@pytest.fixture
def own_module(tmp_path, monkeypatch):
    (tmp_path / "own_splitters.py").write_text(OWN_SPLITTERS)
    (tmp_path / "own_broken.py").write_text("import not_installed_anywhere")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    yield
    sys.modules.pop("own_splitters", None)


def test_each_format_holds_the_split(tmp_path):
    split, design = L2Splitter(7, 0.4).split(), ("-n", 7, "--sigma", 0.4)
    assert as_json(*design)["weights"] == split.weights.tolist()
    rows = csv.DictReader(io.StringIO(gsf("split", *design, "--format", "csv").stdout))
    assert [float(row["mean"]) for row in rows] == split.means.tolist()
    assert f"{split.l2:.6e}" in gsf("split", *design).stdout
    gsf("split", *design, "--out", tmp_path / "s.json", "--plot", tmp_path / "s.png")
    assert json.loads((tmp_path / "s.json").read_text())["kl"] == split.kl
    assert (tmp_path / "s.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("arguments", "split"),
    [
        ("-n 7 --max-l2 1e-6", lambda: L2Splitter(n=7, max_l2=1e-6).split()),
        ("--sigma 0.2 --max-kl 1e-4", lambda: L2Splitter(sigma=0.2, max_kl=1e-4).split()),
        ("-n 3 --sigma 0.5 --preserve-variance", lambda: L2Splitter(3, 0.5, None, True).split()),
        ("--request-sigma 0.1 --max-n 9", lambda: L2Splitter().split(0.1, 9)),
        ("-s vittaldev(rule=2) -n 5", lambda: VittaldevRussellSplitter(5, 2).split()),
    ],
)
def test_design_forms(arguments, split):
    assert as_json(*arguments.split())["means"] == split().means.tolist()


@pytest.mark.parametrize("name", [name for name in SPLITTERS if name != "none"])
def test_every_named_splitter_prints(name):
    assert sum(as_json("--splitter", name)["weights"]) == pytest.approx(1)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("-n 1 --sigma 0.4", "n must be an integer from 2"),
        ("-n 5 --sigma 1.5", "(0, 1)"),
        ("-n 5 --sigma 0.2 --max-l2 1e-6", "nearest feasible"),
        ("-s l3", "choose from l2"),
        ("-s none", "no split"),
        ("-s huber4 -n 5", "takes no arguments"),
        ("-s l2(n=3) -n 5", "given n twice"),
        ("-s l2(n=print(1))", "cannot read the arguments"),
        ("-s l2(n=3", "cannot read the arguments"),
        ("--sigma 0.1 --max-n 5", "--request-sigma"),
        ("--plot split.txt", ".png, .svg or .pdf"),
    ],
)
def test_bad_arguments_get_one_message(arguments, message):
    result = gsf("split", *arguments.split())
    assert result.exit_code == 2
    assert message in result.output


@pytest.mark.usefixtures("own_module")
def test_a_users_splitter_loads_from_the_current_folder():
    for name in ("Halves", "instance", "factory"):
        assert make_splitter(f"own_splitters:{name}").split().sigma == pytest.approx(0.8)
    assert make_splitter("own_splitters:Halves(offset=0.8)").split().sigma == pytest.approx(0.6)


@pytest.mark.usefixtures("own_module")
@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ("own_splitters:text", "a splitter needs a method"),
        ("own_splitters:Thirds", "has no 'Thirds'.*Halves"),
        ("own_splitters:", "module:name"),
        ("own_missing:Halves", "no module 'own_missing'"),
        ("own_broken:Halves", "not_installed_anywhere"),
    ],
)
def test_a_bad_reference_is_explained(spec, message):
    with pytest.raises(ValueError, match=message):
        make_splitter(spec)


def test_paper_writes_the_table_and_every_figure(tmp_path):
    assert gsf("paper", "--out", tmp_path / "paper").exit_code == 0
    assert len(list((tmp_path / "paper").glob("figure-*.png"))) == 11
    rows = csv.DictReader((tmp_path / "paper" / "table-1-faubel.csv").read_text().splitlines())
    assert [row["l2_minimal"] for row in rows] == ["2.546e-05", "1.118e-10"]


@pytest.mark.parametrize("n", [7, 8])
def test_the_speed_benchmarks_recipe_finds_the_same_optimum(n):
    split = L2Splitter(n, 0.2).split()
    assert split_speed.paper_recipe(n, 0.2) == pytest.approx((split.step, split.l2), rel=1e-5)


def test_the_speed_benchmark_refuses_routes_that_disagree(monkeypatch):
    assert split_speed.measure(5, 0.3, rounds=1).lookup_seconds > 0
    monkeypatch.setattr(split_speed, "paper_recipe", lambda n, sigma: (0.5, 1e-3))
    with pytest.raises(RuntimeError, match=r"the recipe gives step 0\.5"):
        split_speed.measure(5, 0.3, rounds=1)

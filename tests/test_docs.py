"""The code in the README and the docs runs, and their links lead somewhere."""

import re

import pytest
from manual import ROOT, python_blocks
from typer.main import get_command

import gsf
import splitting
from scenarios.cli import app

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# The code of these two is run by tests of its results.
WITH_CODE = [p for p in PAGES if python_blocks(p) and p.stem not in ("recipes", "tutorial")]


@pytest.mark.parametrize("page", WITH_CODE, ids=lambda p: p.name)
def test_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    for number, block in enumerate(python_blocks(page), 1):
        exec(compile(block, f"{page.name}, block {number}", "exec"), namespace)


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links_resolve(page):
    prose = re.sub(r"```.*?```|`[^`]*`", "", page.read_text(encoding="utf-8"), flags=re.S)
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", prose)
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_api_page_names_every_export():
    text = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    assert [name for name in [*gsf.__all__, *splitting.__all__] if name not in text] == []


@pytest.mark.parametrize(
    "command", ["compare", "report", "track", "split", "bench", "paper", "table"]
)
def test_command_page_names_every_flag(command):
    text = (ROOT / "docs" / "cli.md").read_text(encoding="utf-8")
    section = text.split(f"## `gsf {command}`")[1].split("\n## ")[0]
    parameters = get_command(app).get_command(None, command).params
    flags = [p.opts + p.secondary_opts for p in parameters if p.opts[0].startswith("-")]
    assert flags
    assert [names for names in flags if not any(name in section for name in names)] == []


def test_the_reference_has_every_export():
    text = "".join(page.read_text("utf-8") for page in (ROOT / "docs" / "reference").iterdir())
    documented = re.findall(r"^\.\. auto\w+:: (\S+)", text, re.M)
    assert "splitting" in documented
    assert [n for n in gsf.__all__ if callable(getattr(gsf, n)) and n not in documented] == []

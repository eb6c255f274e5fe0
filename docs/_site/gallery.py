"""A page for each script in `examples/`, with the pictures that it saves and what it prints.

The first sentence of a script's docstring is its title. A script is run again only if it or the
library has changed.
"""

import ast
import hashlib
import html
import os
import re
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from sphinx.application import Sphinx
from sphinx.errors import ExtensionError

import gsf

ROOT = Path(__file__).parents[2]
PAGES = ROOT / "docs" / "gallery"
# Easier ones come first. The rest follow by name.
FIRST = ["bearings", "battery", "robot", "fit_and_smooth", "forecast", "source", "clutter"]


def run_example(script: Path, folder: Path) -> None:
    """Run a script in an empty folder, and keep what it prints there too."""
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir(parents=True)
    settings = {
        "MPLBACKEND": "Agg",
        "MATPLOTLIBRC": str(Path(__file__).with_name("matplotlibrc")),
        "PYTHONUTF8": "1",
    }
    done = subprocess.run(
        [sys.executable, script],
        cwd=folder,
        env=os.environ | settings,
        capture_output=True,
        encoding="utf-8",
    )
    if done.returncode or not any(folder.glob("*.png")):
        raise ExtensionError(f"{script.name} failed, or saved no picture\n{done.stderr}")
    (folder / "printed.txt").write_text(done.stdout, "utf-8")


def _library_digest() -> bytes:
    files = (
        file for name in ("gsf", "splitting", "scenarios") for file in (ROOT / name).rglob("*.py")
    )
    return hashlib.sha256(b"".join(file.read_bytes() for file in sorted(files))).digest()


def _run_those_that_changed(scripts: list[Path]) -> None:
    library = _library_digest()
    stamps = {
        script: PAGES / script.stem / hashlib.sha256(library + script.read_bytes()).hexdigest()
        for script in scripts
    }

    def run(script: Path) -> None:
        run_example(script, PAGES / script.stem)
        stamps[script].touch()

    if due := [script for script in scripts if not stamps[script].exists()]:
        gsf.warm_up()
        with ThreadPoolExecutor(min(os.cpu_count() or 1, 4)) as pool:
            list(pool.map(run, due))


def _parts(script: Path) -> tuple[str, str, str]:
    """Return a script's title, the rest of its docstring, and its code."""
    source = script.read_text("utf-8")
    module = ast.parse(source)
    if not (docstring := ast.get_docstring(module)):
        raise ExtensionError(f"{script.name} needs a docstring, whose first sentence is its title")
    title, *text = re.split(r"(?<=\?)\s+|\.(?:\s+|$)", docstring, maxsplit=1)
    code = "\n".join(source.splitlines()[module.body[0].end_lineno :]).strip()
    return " ".join(title.split()), "".join(text), code


def _pictures(script: Path) -> list[str]:
    return [f"{script.stem}/{file.name}" for file in sorted((PAGES / script.stem).glob("*.png"))]


def _page(script: Path) -> str:
    title, text, code = _parts(script)
    printed = (PAGES / script.stem / "printed.txt").read_text("utf-8").rstrip()
    blocks = [
        f"# {title}",
        text,
        *(f"![What {script.name} draws]({picture})" for picture in _pictures(script)),
        f"It prints:\n\n```text\n{printed}\n```" if printed else "",
        f"The script is {{download}}`examples/{script.name} <../../examples/{script.name}>`:",
        f"````python\n{code}\n````",
    ]
    return "\n\n".join(blocks) + "\n"


def _index(scripts: list[Path]) -> str:
    cards = [
        f"- [![]({_pictures(each)[0]}) {html.escape(_parts(each)[0])}]({each.stem}.md)"
        for each in scripts
    ]
    blocks = [
        "# Examples",
        "Each script in `examples/` works one problem through to a picture, and needs no data.",
        "```{container} gallery\n" + "\n".join(cards) + "\n```",
        "```{toctree}\n:hidden:\n\n" + "\n".join(each.stem for each in scripts) + "\n```",
    ]
    return "\n\n".join(blocks) + "\n"


def _make_pages(app: Sphinx) -> None:
    found = {script.stem: script for script in sorted((ROOT / "examples").glob("*.py"))}
    scripts = [found[name] for name in dict.fromkeys([*FIRST, *found]) if name in found]
    _run_those_that_changed(scripts)
    for page in list(PAGES.glob("*.md")):
        page.unlink()
    for script in scripts:
        (PAGES / f"{script.stem}.md").write_text(_page(script), "utf-8")
    (PAGES / "index.md").write_text(_index(scripts), "utf-8")


def setup(app: Sphinx) -> None:
    """Make the pages before Sphinx reads any."""
    app.connect("builder-inited", _make_pages)

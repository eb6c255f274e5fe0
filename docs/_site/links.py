"""Links that differ between the repository and the site.

The README is the front page, a link to an example leads to its page in the gallery, and a public
name in code type leads to its docstring.
"""

import re
from pathlib import Path

from docutils import nodes
from sphinx.application import Sphinx
from sphinx.util.nodes import make_refnode

README = Path(__file__).parents[2] / "README.md"


def _for_the_site(app: Sphinx, page: str, source: list[str]) -> None:
    text = source[0]
    if page == "index":
        front = re.sub(r"\]\((?!https?:|#)", "](../", README.read_text("utf-8"))
        text = front.replace("](../docs/", "](") + "\n" + text
    text = re.sub(r"\]\(\.\./examples/(\w+)\.py\)", r"](gallery/\1.md)", text)
    text = re.sub(r"\]\(\.\./examples/?\)", "](gallery/index.md)", text)
    source[0] = text.replace("](../README.md", "](index.md")


def _link_names(app: Sphinx, tree: nodes.document, page: str) -> None:
    """Link `name` and `Class.member`, and on the API page each `.member` of the class above it."""
    objects = app.env.domains["py"].objects
    known = {
        name.rpartition(".")[2]: name
        for name, entry in objects.items()
        if entry.objtype in ("class", "exception", "function") and not entry.aliased
    }
    owner = ""
    for node in list(tree.findall(lambda n: isinstance(n, nodes.literal | nodes.literal_block))):
        named = re.fullmatch(r"([\w.]+)(\(.*\))?", node.astext().strip(), re.S)
        if not named or isinstance(node.parent, nodes.reference | nodes.title):
            continue
        name, is_call = named[1], bool(named[2])
        first, dot, member = name.partition(".")
        if page == "api" and is_call and name in known and name[0].isupper():
            owner = known[name]
        # A plain lower-case word is more often an argument than a function.
        is_word = name.isalpha() and name.islower() and not is_call
        if isinstance(node, nodes.literal_block) or is_word:
            continue
        start = known.get("Sensor" if first == "sensor" else first) if first else owner
        if entry := objects.get(name) or objects.get(f"{start}{dot}{member}"):
            link = make_refnode(app.builder, page, entry.docname, entry.node_id, node.deepcopy())
            node.replace_self(link)


def setup(app: Sphinx) -> None:
    """Rewrite each page as it is read, and link its names once all are known."""
    app.connect("source-read", _for_the_site)
    app.connect("doctree-resolved", _link_names)

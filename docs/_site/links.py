"""Links that differ between the repository and the site.

The README is the front page, a link to an example leads to its page in the gallery, and a public
name in code type leads to its docstring.
"""

import re
from pathlib import Path

from docutils import nodes
from sphinx import addnodes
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
    """Link each name that the reference has once, and each `.member` of the last class named."""
    objects = app.env.domains["py"].objects
    documented = [name for name, entry in objects.items() if not entry.aliased]
    owner = ""
    for node in list(tree.findall(nodes.literal)):
        # A plain lower-case word is more often an argument than a function.
        named = re.fullmatch(r"(\.?[\w.]+)(\(.*\))?", node.astext())
        if not named or isinstance(
            node.parent, nodes.reference | nodes.title | addnodes.desc_signature
        ):
            continue
        name = named[1]
        if page != "api" and not (named[2] or re.search(r"[A-Z][a-z]|[a-z][._][a-z]", name)):
            continue
        found = [each for each in documented if f".{each}".endswith("." + name.lstrip("."))]
        if name.startswith("."):
            found = [each for each in found if each == owner + name] or found
        if len(found) != 1:
            continue
        entry = objects[found[0]]
        owner = found[0] if entry.objtype == "class" else owner
        link = make_refnode(app.builder, page, entry.docname, entry.node_id, node.deepcopy())
        node.replace_self(link)


def setup(app: Sphinx) -> None:
    """Rewrite each page as it is read, and link its names once all are known."""
    app.connect("source-read", _for_the_site)
    app.connect("doctree-resolved", _link_names)

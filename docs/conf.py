"""How Sphinx builds the manual into a site that needs no network."""

import shutil
from pathlib import Path
from typing import Any

from docutils import nodes
from latex2mathml.converter import convert

import jaxtemper

DOCS = Path(__file__).parent

project, release, copyright = "jaxtemper", jaxtemper.__version__, "2026 The jaxtemper developers"
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme, html_title, html_math_renderer = "furo", f"jaxtemper {release}", "mathml"

myst_enable_extensions, myst_heading_anchors = ["dollarmath"], 3
default_role, autodoc_typehints, autodoc_member_order = "literal", "none", "bysource"
autodoc_inherit_docstrings, napoleon_use_ivar = False, True

# The notebooks are kept without outputs. They are run here, and again only when they change.
for folder in ("notebooks", "data"):
    shutil.copytree(DOCS.parent / folder, DOCS / folder, dirs_exist_ok=True, ignore=shutil.ignore_patterns(".*"))
exclude_patterns = ["data"]
nb_execution_mode, nb_execution_timeout, nb_execution_raise_on_error = "cache", 900, True
nb_execution_cache_path, nb_output_stderr = str(DOCS.parent / "build" / "notebooks"), "remove"


def _write_mathml(translator: Any, node: nodes.Element) -> None:
    """Browsers draw MathML themselves, whereas MathJax would be fetched from the web."""
    markup = convert(node.astext(), display="block" if isinstance(node, nodes.math_block) else "inline")
    translator.body.append(markup.replace('display="block"', 'display="block" style="padding: .5em 0"'))
    raise nodes.SkipNode


def _escape_bars(app: Any, kind: str, name: str, thing: Any, options: Any, lines: list[str]) -> None:
    """In a docstring, bars mean a modulus, and not a substitution."""
    lines[:] = [line if line.lstrip().startswith((">>>", "...")) else line.replace("|", r"\|") for line in lines]


def _skip_aliases(app: Any, kind: str, name: str, thing: Any, skip: bool, options: Any) -> bool | None:
    """A named tuple's fields have only the docstring that Python gives them."""
    return True if str(getattr(thing, "__doc__", "")).startswith("Alias for field number") else None


def _require_a_picture(app: Any, tree: nodes.document) -> None:
    """This build is the notebooks' only test."""
    if app.env.docname.startswith("notebooks/") and not any(tree.findall(nodes.image)):
        raise ValueError(f"{app.env.docname} draws no picture")


def setup(app: Any) -> None:
    app.add_html_math_renderer("mathml", (_write_mathml, None), (_write_mathml, None))
    app.connect("autodoc-process-docstring", _escape_bars)
    app.connect("autodoc-skip-member", _skip_aliases)
    app.connect("doctree-read", _require_a_picture)

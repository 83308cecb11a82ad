import ast
import importlib.util

from support import ROOT

import fitting
import jaxtemper

PARTS = "common runtime noise data likelihoods dictionary linear kernels optimizers models"
FLOW = "planning engine phase field neighbours posterior spectrum results execution steps pipeline io api"
USERS = "simulation studies report paper workflows cli"
ORDER = f"{PARTS} {FLOW} {USERS}".split()


def test_no_import_runs_against_the_flow_of_data():
    for path in set((ROOT / "fitting").rglob("*.py")) - {ROOT / "fitting/__init__.py"}:
        package = path.parent.relative_to(ROOT).parts
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level:
                target = importlib.util.resolve_name("." * node.level + (node.module or ""), ".".join(package))
                imported = f"{target}.{node.names[0].name}".split(".")[1]
                assert ORDER.index(imported) <= ORDER.index((*package, path.stem)[1]), f"{path} imports {target}"


def test_every_exported_name_has_a_docstring():
    for package in (fitting, jaxtemper):
        assert [name for name in package.__all__ if not getattr(package, name).__doc__] == []

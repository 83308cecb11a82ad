import ast
import importlib.util

from support import ROOT

from docs import write_api

PARTS = "common runtime axes noise likelihoods dictionary linear kernels optimizers models"
FLOW = "planning engine phase posterior results execution io simulation studies report paper workflows cli"
ORDER = f"{PARTS} {FLOW}".split()


def test_no_import_runs_against_the_flow_of_data():
    for path in (ROOT / "fitting").glob("*/**/*.py"):
        package = path.parent.relative_to(ROOT).parts
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level:
                target = importlib.util.resolve_name("." * node.level + (node.module or ""), ".".join(package))
                imported = f"{target}.{node.names[0].name}".split(".")[1]
                assert ORDER.index(imported) <= ORDER.index(package[1]), f"{path} imports {target}"


def test_the_api_reference_is_what_the_docstrings_say():
    assert (ROOT / "docs/api.md").read_text(encoding="utf-8") == write_api.page(), "run make docs"

"""The examples in the notebooks, the docstrings and the manual run."""

import doctest
import importlib
import pkgutil
import re
import shlex

import nbclient
import nbformat
import pytest
from support import ROOT, python_blocks

import fitting
import jaxtemper


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda path: path.stem)
def test_notebook(path):
    notebook = nbformat.read(path, as_version=4)
    share_the_cache = "from fitting.runtime.jax_cache import use_compilation_cache; use_compilation_cache()"
    notebook.cells.insert(0, nbformat.v4.new_code_cell(share_the_cache))
    nbclient.NotebookClient(notebook, timeout=400, resources={"metadata": {"path": path.parent}}).execute()
    assert any("image/png" in output.get("data", {}) for cell in notebook.cells for output in cell.get("outputs", []))


@pytest.mark.slow
def test_docstrings():
    modules = [m.name for p in (jaxtemper, fitting) for m in pkgutil.walk_packages(p.__path__, f"{p.__name__}.")]
    results = [doctest.testmod(importlib.import_module(name)) for name in modules if not name.endswith("__main__")]
    assert sum(result.attempted for result in results) > 10
    assert not any(result.failed for result in results)


@pytest.mark.slow
@pytest.mark.parametrize(
    "page",
    [
        "diffusion",
        "fitting",
        "models",
        "phase",
        "posterior",
        "protocols",
        "sensitivity",
        "solver",
        "spectrum",
        "t1",
        "training",
    ],
)
def test_the_manuals_examples(page, command, tmp_path, monkeypatch, capsys):
    """The tutorial, the README's loop and the pages' later examples have tests against their truths."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "data").symlink_to(ROOT / "data")
    text = (ROOT / f"docs/{page}.md").read_text(encoding="utf-8")
    for block in re.findall(r"```sh\n(.*?)```", text.replace("\\\n", ""), re.DOTALL):
        for line in block.splitlines():
            command(*shlex.split(line)[1:])
    exec(python_blocks(f"docs/{page}.md")[0], {})
    printed = capsys.readouterr().out
    assert re.search(r"\d", printed) and not re.search(r"\bnan\b", printed)

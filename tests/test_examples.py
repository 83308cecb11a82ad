"""The notebooks and the docstrings' examples run."""

import doctest
import importlib
import pkgutil

import nbclient
import nbformat
import pytest
from support import ROOT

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

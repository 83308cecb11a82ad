"""Reading back what `jaxtemper fit` wrote."""

import functools
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ...common.messages import InputError
from ...common.status import is_fitted
from ...data.data import scatter
from ...data.protocol import Protocol
from ...likelihoods import stored_likelihood
from ...models import ModelClass, find_model
from ...models.lookup import from_record
from ...models.vetting import identified
from ...results import FitResult, ModelFit
from ...results.fits import StoredCurves
from ..tables.text import read_json
from .folder import FORMAT_VERSION, restore

SUMMARY = "summary.json"


def read_summary(location: Path) -> dict[str, Any]:
    """`location` is an output folder, or its summary file."""
    path = location if location.is_file() or location.suffix == ".json" else location / SUMMARY
    if path.parent.is_dir():
        restore(path)
    if not path.is_file():
        raise InputError(f"{location} holds no finished fit: there is no {SUMMARY}")
    summary = read_json(path)
    if summary.get("format_version") != FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {summary.get('format_version')}; this release reads {FORMAT_VERSION}"
        )
    if "maps" not in summary:
        raise InputError(f"{path} does not describe the fit of a volume")
    for files in ("maps", "curves"):
        summary[files] = {name: path.parent / file for name, file in summary.get(files, {}).items()}
    for file in ("prior", "other_maps"):
        summary[file] = summary.get(file) and path.parent / summary[file]
    return summary


def load(folder: str | Path, models: Sequence[str | ModelClass] = ()) -> FitResult:
    """The maps in an output folder of `jaxtemper fit`, as volumes. Outside the mask they are 0.

    No code is ever run on a folder's say. A user's model comes back with its maps and its curves at the fitted times.

    Args:
        folder: the folder, or its summary file.
        models: users' models, or "FILE.py:NAME", so that their fits can be evaluated at any times and studied.
    """
    summary = read_summary(Path(folder))
    maps = {name: _read_volumes(path) for name, path in summary["maps"].items()}
    protocol, options = Protocol.from_record(summary["input"]), summary["options"]
    maps = {name: volumes if volumes.shape[-1] > 1 else volumes[..., 0] for name, volumes in maps.items()}
    if summary["other_maps"]:
        maps |= _read_archive(summary["other_maps"], maps["mask"] > 0)
    kinds = {label: from_record(stored) for label, stored in summary.get("definitions", {}).items()}
    curves = {label: _stored_curves(path, protocol.positions) for label, path in summary["curves"].items()}
    shared: dict[str, Any] = {"priors": read_json(summary["prior"]) if summary["prior"] else None, "axis": protocol}
    shared |= {"likelihood": stored_likelihood(options), "limits": options["limits"]}
    without_code = FitResult(maps, (), models=kinds or None, stored_curves=curves, **shared)

    given = [kind for kind in map(find_model, [models] if isinstance(models, str) else models) if kind.has_user_code]
    for kind in given:
        if kind.name not in curves or kind.nonlinear_parameters() != kinds[kind.name].nonlinear_parameters():
            raise InputError(f"{folder} holds no fit of the model {kind.name} with these parameters")
        constants = {name: value for name, value in kinds[kind.name].constants.items() if name in kind.constants}
        with_code = kind.given(**constants)
        kinds[kind.name] = identified(with_code.with_phase() if kinds[kind.name].uses_phase else with_code, protocol)
        del curves[kind.name]
    result = FitResult(maps, (), models=kinds, stored_curves=curves, **shared) if given else without_code
    for kind in given:
        _require_same_curves(without_code[kind.name], result[kind.name])
    return result


def _read_volumes(path: Path) -> np.ndarray:
    from ..nifti import Image

    image = Image(path)
    volumes = image.read(range(image.volumes), dtype=np.complex64 if image.is_complex else np.float32)
    return np.stack(list(volumes), axis=-1).astype(image.header.get_data_dtype())


def _read_archive(path: Path, mask: np.ndarray) -> dict[str, np.ndarray]:
    try:
        with np.load(path) as archive:
            return {name: scatter(values, mask) for name, values in archive.items()}
    except (OSError, ValueError, EOFError, zipfile.BadZipFile) as error:
        raise InputError(f"cannot read {path}, which holds the maps that have no file of their own: {error}") from None


def _stored_curves(path: Path, te: np.ndarray) -> StoredCurves:
    """They are as large as the scan, so they are read when they are first needed."""
    volumes = functools.cache(lambda: _read_volumes(path))
    return StoredCurves(np.array(te), lambda index: volumes()[index])


def _require_same_curves(stored: ModelFit, with_code: ModelFit) -> None:
    fitted = np.argwhere(is_fitted(stored.status))
    some = tuple(fitted[:: 1 + len(fitted) // 200].T)
    expected, found = stored.predict(index=some), with_code.predict(index=some)
    if not (abs(found - expected) <= 1e-4 * abs(expected).max(-1, keepdims=True)).all():
        raise InputError(f"the model {stored.kind.name} has been edited, and no longer gives the fitted curves")

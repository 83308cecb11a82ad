"""Plot chosen voxels of a finished fit."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..common.messages import InputError, log
from ..common.status import Status, is_fitted
from ..io.nifti import Image
from ..io.readers.description import Part
from ..io.scan.scan import PhaseScale, Row, Scan, Volumes
from ..io.store.results import load, read_summary
from ..phase.planes import Planes
from ..report.curves import curves_figure


def plot_voxels(fit: Path, voxels: Sequence[tuple[int, ...]], out: Path, data: Path | None) -> None:
    """The signals are read again from the files that the summary names, or from files of those names in `data`."""
    summary, result = read_summary(fit), load(fit)
    source = summary["input"]
    for voxel in voxels:
        if not all(0 <= i < size for i, size in zip(voxel, source["shape"], strict=True)):
            raise InputError(f"voxel {voxel} is outside the volume, whose shape is {tuple(source['shape'])}")
        if not is_fitted(status := next(iter(result.values())).status[voxel]):
            raise InputError(f"voxel {voxel} was not fitted: {Status(status).name.lower().replace('_', ' ')}")

    images, samples = {}, source[result.protocol.leading.key]
    parts = [
        part for echo in samples for part in (echo, echo.get("imaginary"), *echo.get("parts", {}).values()) if part
    ]
    # Signals that are kept with the maps are named without a folder, and have had the planes taken out already.
    is_kept = samples[0]["file"].endswith("signals.nii.gz") and Path(samples[0]["file"]).name == samples[0]["file"]
    for name in dict.fromkeys(part["file"] for part in parts):
        path = data / Path(name).name if data else Path(name)
        if is_kept:
            path = (fit if fit.is_dir() else fit.parent) / name
        if not path.exists():
            raise InputError(f"the scan is not at {path}; give the folder that now holds it with --data")
        images[name] = Image(path)
        if list(images[name].shape) != source["shape"]:
            raise InputError(f"{path} is not the scan that was fitted: its shape differs")

    def volumes(record: dict[str, Any]) -> Volumes:
        return Volumes(images[record["file"]], tuple(record["volumes"]))

    echoes = []
    for echo in samples:
        by_part = {Part.MAGNITUDE: volumes(echo)}
        if echo.get("imaginary"):
            by_part = {Part.REAL: volumes(echo), Part.IMAGINARY: volumes(echo["imaginary"])}
        by_part |= {Part[name.upper()]: volumes(record) for name, record in echo.get("parts", {}).items()}
        echoes.append(Row(by_part, {}, echo.get("gain", 1)))
    scan = Scan(echoes, "", phase_scale=PhaseScale(*source.get("phase_scale", ())))
    signals = np.array([[volume[voxel] for voxel in voxels] for volume in scan.magnitudes(range(len(echoes)))]).T
    if "phase" in summary:
        signals = signals * np.exp(
            1j * np.array([[volume[voxel] for voxel in voxels] for volume in scan.phases(range(len(echoes)))]).T
        )
        if (planes := summary["phase"]["planes"]) and not is_kept:
            stored = Planes(np.array(planes["terms"]), np.array(planes["centre"]))
            signals = stored.removed_from(signals, np.array(voxels))

    figure = curves_figure(
        result, [(voxel, f"voxel {voxel}", signal) for voxel, signal in zip(voxels, signals, strict=True)]
    )
    if out.suffix[1:].lower() not in figure.canvas.get_supported_filetypes():
        raise InputError(f"--out must name a picture, such as voxel.png or voxel.pdf; got {out}")
    figure.savefig(out)
    log.info(f"Wrote {out}")

"""From a scan to the voxels that are to be fitted, with their plan."""

import dataclasses
import functools
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..common.messages import InputError, counted, log
from ..data.automatic_mask import automatic_mask, mask_of_peaks
from ..io.overlays import masks
from ..io.overlays.label_names import mismatch, read_names
from ..io.overlays.volumes import segment_names
from ..io.scan.assembly import require_magnitudes, require_only_echoes
from ..io.scan.scan import Scan, about_unreadable, gather
from ..io.scan.selection import chosen_echoes
from ..noise.repeats import Repeats
from ..planning.plan import Plan
from ..results.regions import members_of
from .noise import with_noise
from .options import FitOptions

MOST_REGIONS = 10_000


class Overlays(NamedTuple):
    """Files that go with a scan. `names` are tables that name the labels, the most specific first."""

    mask: Path | None = None
    labels: Path | None = None
    names: tuple[Path, ...] = ()


class Voxels(NamedTuple):
    """As read and checked. `regions` are the voxels of each label."""

    scan: Scan
    plan: Plan
    mask: np.ndarray
    signals: np.ndarray
    repeats: Repeats | None
    regions: dict[int, np.ndarray]
    region_names: dict[int, str]


def read_voxels(scan: Scan, options: FitOptions, overlays: Overlays) -> Voxels:
    """The scan that comes back has only the chosen echoes."""
    acquired, notes = scan.te, scan.notes
    if scan.axis.is_time:
        kept = chosen_echoes(acquired, options.skip_echoes, options.echoes, [echo.number for echo in scan.echoes])
        scan = dataclasses.replace(scan, echoes=[scan.echoes[i] for i in kept])
    plan = options.plan(scan.axis, acquired)
    notes += plan.notes
    if not plan.is_signed:
        require_magnitudes(scan)
    if overlays.mask:
        mask = masks.read_mask(overlays.mask, scan.grid, notes, options.resample_mask)
    elif plan.is_signed or plan.rises:
        mask = mask_of_peaks(functools.reduce(np.fmax, map(abs, scan.volumes(range(len(scan.te))))))
    else:
        mask = automatic_mask(*scan.preview())
    regions = _regions(overlays.labels, scan, mask) if overlays.labels else {}
    names = (segment_names(overlays.labels) if overlays.labels else {}) | read_names(overlays.names)
    if warning := mismatch(names, set(regions)):
        scan.warnings.append(warning)
    if scan.unreadable:
        scan.warnings.append(
            f"{counted(len(scan.unreadable), 'file')} could not be read, and may hold missing {plan.axis.samples}"
        )
    signals, repeats = scan.read(mask)
    if not plan.is_signed:
        require_only_echoes(scan, signals)
    plan = with_noise(plan, scan, mask, signals, repeats, options).for_signals(signals)
    signals = scan.with_phase(signals, mask) if plan.choices.use_phase else signals
    return Voxels(scan, plan, mask, signals, repeats, regions, names)


def _regions(path: Path, scan: Scan, mask: np.ndarray) -> dict[int, np.ndarray]:
    labels = masks.read_labels(path, scan.grid, scan.notes)
    regions = members_of(gather(labels, mask))
    if len(regions) > MOST_REGIONS:
        raise InputError(
            f"{path} has {len(regions):,} labels, above the limit of {MOST_REGIONS:,}; is it a label image?"
        )
    if outside := sorted(set(np.unique(labels).tolist()) - {0, *regions}):
        scan.notes.append(f"these labels have no voxel in the mask: {', '.join(map(str, outside[:20]))}")
    return regions


def announce(voxels: Voxels, acquired: int, overlays: Overlays) -> None:
    """Tell the user what was understood."""
    scan = voxels.scan
    files = list(
        dict.fromkeys(part.image.path.name for echo in scan.echoes for part in (echo.main, echo.imaginary) if part)
    )
    if scan.origin or len(files) == 1:
        log.info(f"Input:  {scan.origin or files[0]}")
    else:
        series = f", series {scan.series}" if scan.series else ""
        log.info(f"Input:  {files[0]} to {files[-1]} ({len(files)} files{series})")
    count = f"{len(scan.te)} of {acquired}" if len(scan.te) < acquired else acquired
    log.info(f"{scan.axis.samples.capitalize()}: {count}, at {scan.axis.describe()} ({scan.timing})")
    origin = f"from {overlays.mask.name}" if overlays.mask else "made automatically"
    log.info(
        f"Shape:  {' x '.join(map(str, scan.grid.shape))}, with {len(voxels.signals):,} voxels in the mask ({origin})"
    )
    for note in scan.notes:
        log.info(f"Note:   {note}")
    # These names are not kept among the results, since they may be a patient's.
    for line in about_unreadable(scan.unreadable):
        log.info(f"Left out: {line}")

"""Pairing a scan's magnitudes with its phase."""

import contextlib
import math
from collections.abc import Sequence
from pathlib import Path

from ...common.messages import InputError, counted
from .. import nifti
from ..nifti import require_same_grid
from ..readers import Wanted
from ..readers.description import Description, Part, natural_key
from ..readers.sidecars import describe, describe_file
from .phase_unit import read_stored_phase
from .scan import Scan, Volumes
from .trains import Group, Train, are_namesakes, find_trains

_MOST_SIBLINGS = 2000


def companions_of(train: Train, look_beside: bool) -> dict[Part, Group]:
    """The train's other parts. If it has none, they may be among the NIfTI files that lie beside it."""
    if train.companions or not look_beside:
        return train.companions
    first, paths = train.echoes[0], {echo.path for echo in train.echoes}
    siblings = [path for path in sorted(first.path.parent.iterdir()) if nifti.stem(path) and path not in paths]
    # Sidecars are read only if a name suggests phase, which spares most runs the time.
    if len(siblings) > _MOST_SIBLINGS or not any(describe(path, {}).stated_part for path in siblings):
        return {}
    others = [image for image in map(describe_file, siblings) if image.part != Part.MAGNITUDE and image.is_readable]
    for found in find_trains([*train.echoes, *others])[0]:
        if first in found.echoes:
            return {
                part: group
                for part, group in found.companions.items()
                if (first.origin.series and group[0].origin.series) or are_namesakes(first, group[0])
            }
    return {}


def offer_phase(scan: Scan, train: Train, companions: dict[Part, Group], wanted: Wanted) -> None:
    """Add the phase if it is wanted, and otherwise say so if it is there."""
    if wanted.use_phase:
        add_phase(scan, train, companions, wanted)
    elif has_phase(scan, companions):
        scan.notes.append("the phase is at hand, but only the magnitude is fitted; --use-phase fits both")


def has_phase(scan: Scan, companions: dict[Part, Group]) -> bool:
    return scan.rows[0].has_phase or Part.PHASE in companions or {Part.REAL, Part.IMAGINARY} <= companions.keys()


def add_phase(scan: Scan, train: Train, companions: dict[Part, Group], wanted: Wanted, is_named: bool = False) -> None:
    """Give every echo of the scan its phase. If the user named the `companions`, they replace any that it has."""
    if not has_phase(scan, companions):
        raise InputError(
            f"--use-phase needs the phase, and none lies with {scan.grid.path.name}; name it with --phase, or export "
            "it from the scanner"
        )
    if any(len(echo.main.indices) > 1 for echo in scan.rows):
        raise InputError("the phase drifts from volume to volume, so it cannot be averaged; choose one with --volume")
    if is_named or not scan.rows[0].has_phase:
        for part in [Part.PHASE] if Part.PHASE in companions else [Part.REAL, Part.IMAGINARY]:
            paired = _paired(scan, train, companions[part], part)
            scan.rows[:] = [
                echo._replace(parts=echo.parts | {part: one}) for echo, one in zip(scan.rows, paired, strict=True)
            ]

    phases, how = [echo.parts.get(Part.PHASE) for echo in scan.rows], "complex values"
    if phases[0] and not phases[0].image.is_complex:
        described = (one for group in (train.echoes, *companions.values()) for one in group)
        header = next((one for one in described if one.path == phases[0].image.path), train.echoes[0])
        unit = read_stored_phase(scan, wanted.phase_unit, header.unit, header.vendor or train.echoes[0].vendor)
        how = f"{'its phase images' if scan.origin else phases[0].image.path.name}, which stores it {unit}"
    elif Part.IMAGINARY in scan.rows[0].parts:
        how = "real and imaginary parts"
    outdated = ("modulus", *(f": {part}" for part in scan.rows[0].parts if part != Part.MAGNITUDE))
    scan.notes[:] = [note for note in scan.notes if not any(words in note for words in outdated)]
    scan.notes.append(f"the phase is read from {how if 'stores' in how else f'the {how}'}")


def named_phase(images: Sequence[Description], path: Path) -> dict[Part, Group]:
    """Those of the images at `--phase` that are marked as phase, or else all of them."""
    for wanted in ([Part.PHASE], [Part.REAL, Part.IMAGINARY]):
        found = {part: [image for image in images if image.part == part and not image.exclusion] for part in wanted}
        if all(found.values()):
            return found
    if not images:
        raise InputError(f"{path} holds no image that could be the phase")
    return {Part.PHASE: list(images)}


def _paired(scan: Scan, train: Train, images: Group, part: Part) -> list[Volumes]:
    """By their echo times if both state them, and otherwise in the order of their names and volumes."""
    magnitudes = {echo.image: echo for echo in train.echoes}
    for image in images:
        # An array says nothing of where it lies, so only its shape can be checked.
        if image.image.shape != scan.grid.shape or (image.image.is_placed and scan.grid.is_placed):
            require_same_grid(scan.grid, image.image)
    if len(images) == 1:
        (image,) = images
        times = image.times if len(image.times) == image.image.volumes else [None] * image.image.volumes
        offered = [(time, Volumes(image.image, (index,))) for index, time in enumerate(times)]
    else:
        indices = scan.rows[0].main.indices if len(magnitudes) > 1 else (0,)
        ordered = sorted(images, key=lambda image: natural_key(image.stem))
        for image in (image for image in images if image.image.volumes <= indices[0]):
            raise InputError(
                f"{image.path} has {counted(image.image.volumes, 'volume')}, which is fewer than its magnitude"
            )
        offered = [(image.times[0] if image.times else None, Volumes(image.image, indices)) for image in ordered]

    def stated_time(volumes: Volumes) -> float | None:
        with contextlib.suppress(IndexError):
            return magnitudes[volumes.image].times[volumes.indices[0] if len(magnitudes) == 1 else 0]
        return None

    where, wanted = (
        images[0].path if len(images) == 1 else images[0].path.parent,
        [stated_time(echo.main) for echo in scan.rows],
    )
    if None not in wanted and len(set(wanted)) == len(wanted) and all(time is not None for time, _ in offered):
        paired = []
        for time, echo in zip(wanted, scan.rows, strict=True):
            te = echo.columns.get("te", time or 0)
            matches = [
                one
                for other, one in offered
                if any(math.isclose(other or 0, value or 0, rel_tol=1e-3) for value in (time, te, 1e3 * te))
            ]
            if len(matches) != 1:
                problem = f"has {len(matches)} images" if matches else "is of other echoes: it has no image"
                raise InputError(f"the {part} in {where} {problem} at {1e3 * te:g} ms")
            paired += matches
        return paired
    if len(offered) != len(scan.rows):
        raise InputError(
            f"the {part} in {where} is of other echoes: it has {len(offered)}, and the magnitude has {len(scan.rows)}"
        )
    as_filed = sorted(scan.rows, key=lambda echo: (natural_key(magnitudes[echo.main.image].stem), echo.main.indices))
    by_magnitude = {echo.main: one for echo, (_, one) in zip(as_filed, offered, strict=True)}
    return [by_magnitude[echo.main] for echo in scan.rows]

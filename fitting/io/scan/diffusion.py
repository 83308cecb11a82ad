"""A diffusion scan: a 4-D image with a b-value for each volume."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ...axes import BValues
from ...axes.b_values import find_shells
from ...common.messages import InputError, counted
from ...noise.repeats import RepeatedVolumes, Repeats
from ..readers import Wanted
from ..readers.description import Description, Part
from ..tables.b_values import parse, read_b_values
from ..tables.text import read_table_text
from .scan import Echo, Scan, Volumes, gather


@dataclass
class DiffusionScan(Scan):
    """Each of its `echoes` is a shell: the volumes that are averaged, at their mean b-value."""

    b_file: Path | None = None

    @property
    def axis(self) -> BValues:
        return BValues(tuple(self.te), tuple(float(len(shell.main.indices)) for shell in self.echoes))

    @property
    def files(self) -> list[Path]:
        return [*super().files, *filter(None, [self.b_file])]

    def preview(self) -> list[np.ndarray]:
        """Single volumes, since the mean of a shell has less noise in its air than any image had."""
        indices = [self.echoes[position].main.indices[0] for position in (0, 1, -1)]
        volumes = dict(zip(sorted(indices), self.grid.read(sorted(indices), verify=False), strict=True))
        return [volumes[index] for index in indices]

    def read(self, mask: np.ndarray) -> tuple[np.ndarray, Repeats | None]:
        """Shells are usually interleaved, so the file is read once, and each volume is added to its shell's sum."""
        shell_of = {index: place for place, shell in enumerate(self.echoes) for index in shell.main.indices}
        sums, unweighted = np.zeros((len(self.echoes), np.count_nonzero(mask)), np.float32), RepeatedVolumes()
        for index, volume in zip(sorted(shell_of), self.grid.read(sorted(shell_of)), strict=True):
            values = gather(volume, mask)
            with np.errstate(invalid="ignore", over="ignore"):
                sums[shell_of[index]] += values
            if self.te[shell_of[index]] == 0:
                unweighted.add(values)
        sums /= self.axis.counts.astype(np.float32)[:, None]
        return sums.T, unweighted.repeats(sums[0])


def is_diffusion(image: Description) -> bool:
    """Whether b-values lie beside it, and are not all 0, as they are for a series that maps the distortions."""
    if not image.b_file or image.exclusion or image.part != Part.MAGNITUDE:
        return False
    try:
        return bool(parse(read_table_text(image.b_file), image.b_file).any())
    except InputError:
        return True  # the fault is reported if this image is the one to fit


def name_of(image: Description) -> str:
    """What `--series` calls it."""
    return image.origin.series or image.stem


def choose_image(images: Sequence[Description], series: str | None) -> Description:
    """The one that the user means."""
    names = [name_of(image) for image in images]
    names = names if len(set(names)) == len(names) else [image.stem for image in images]
    matches = [i for i, name in enumerate(names) if series is None or name.lstrip("0") == series.lstrip("0")]
    if len(matches) == 1:
        return images[matches[0]]
    problem = f"there is no diffusion series {series}" if series else f"there are {len(images)} diffusion series"
    lines = [f"--series {name}   {image.path.name}" for name, image in zip(names, images, strict=True)]
    raise InputError("\n  ".join([f"{problem}; choose one, or join their files and b-values first:", *lines]))


def diffusion_scan(image: Description, wanted: Wanted) -> DiffusionScan:
    """With the user's b-values, or else those that lie beside the image."""
    about_relaxation: dict[str, Any] = {
        "--te": wanted.times,
        "--te-unit": wanted.te_unit,
        "--volume": wanted.volume,
        "the phase": wanted.use_phase,
    }
    for name in (name for name, value in about_relaxation.items() if value):
        raise InputError(f"{name} belongs to relaxation fits, and these are diffusion data")
    if not (source := wanted.bval or image.b_file):
        raise InputError(f"there is no {image.stem}.bval beside {image.path}; give the b-values with --bval")
    b, volumes = read_b_values(source), image.image.volumes
    b_file = Path(source) if os.path.isfile(source) else None  # noqa: PTH113  (a list may be too long for a name)
    origin = "the header" if image.timing.source == "the header" and not wanted.bval else b_file and b_file.name
    if len(b) != volumes:
        raise InputError(
            f"{image.path} has {counted(volumes, 'volume')}, but {origin or '--bval'} gives {len(b)} b-values"
        )
    shells = find_shells(b, wanted.max_b)
    means = zip(shells.volumes, shells.axis.positions, strict=True)
    return DiffusionScan(
        [Echo({Part.MAGNITUDE: Volumes(image.image, indices)}, mean) for indices, mean in means],
        timing=f"from {origin or '--bval'}",
        series=image.origin.series or None,
        notes=shells.notes,
        field_strength=image.protocol.field_strength,
        b_file=b_file,
    )

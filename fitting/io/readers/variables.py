"""Files of named arrays: which is the image, which its echo times, and which axis the echoes'."""

import dataclasses
import math
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...common.messages import InputError
from ...data.data import Settings
from ..nifti import MAX_ECHOES, MAX_VOXELS
from ..tables.echo_times import Times, stated_unit
from ..tables.protocols import read_b_values
from .base import Found, Wanted, require_small_enough, save, save_gradients
from .description import Description, Part, Timing
from .sidecars import describe_file

_TIMES_NAME = re.compile(r"(tes?|echo_?times?|t|times?)(_?(ms|us|s|sec|list|vec|array))?", re.IGNORECASE)
_B_NAME = re.compile(r"b(_?val(ue)?s?)?", re.IGNORECASE)
_DIRECTIONS_NAME = re.compile(r"b_?vec(tor)?s?", re.IGNORECASE)
_FIELD_NAME = re.compile(r"(magnetic_?)?field_?strength|tesla", re.IGNORECASE)
_IMAGE_NAMES = ("data", "images")
_PHASE_NAME = re.compile(r"(.*_)?(phase|pha?|phi|angle)(_.*)?", re.IGNORECASE)


class Variable(NamedTuple):
    """A numeric array that has not been read yet. A field of a structure is named as "structure.field"."""

    name: str
    shape: tuple[int, ...]
    item_size: int
    load: Callable[[], np.ndarray]
    is_logical: bool = False

    @property
    def short_name(self) -> str:
        return self.name.rpartition(".")[2]

    @property
    def long_axes(self) -> list[int]:
        return [axis for axis, size in enumerate(self.shape) if size > 1]

    def read(self, path: Path) -> np.ndarray:
        require_small_enough(f"{self.name} in {path}", math.prod(self.shape) * self.item_size)
        return self.load()


def only_file(files: Sequence[Path]) -> Path:
    """Such a file holds all the echoes."""
    if len(files) > 1:
        raise InputError(
            f"there are {len(files)} files of arrays, such as {files[0].name} and {files[1].name}; give one"
        )
    return files[0]


def stacked(name: str, cells: Sequence[Variable | None]) -> Variable | None:
    """The cells as one array with an axis more, if they are all arrays of one shape."""
    arrays = [cell for cell in cells if cell]
    if len(arrays) != len(cells) or len({cell.shape for cell in arrays}) != 1:
        return None
    item_size = max(cell.item_size for cell in arrays)
    return Variable(name, (*arrays[0].shape, len(arrays)), item_size, lambda: np.stack([a.load() for a in arrays], -1))


def read_variables(path: Path, variables: Sequence[Variable], out: Path, wanted: Wanted) -> Found:
    """Write the image as one 4-D file. Complex values are kept, and so is a variable that holds its phase."""
    by_protocol = (
        wanted.protocol and not wanted.times and Times(wanted.protocol.positions, None, wanted.protocol_source)
    )
    if (b := None if wanted.times or by_protocol else _b_values(path, variables, wanted)) is not None:
        by_protocol = b
    times = wanted.times or by_protocol or _times(path, variables, wanted.te_variable)
    image = _image(path, variables, wanted.variable, len(times.values))
    notes: list[str] = []
    echo_axis = _echo_axis(path, image, times, notes)
    others = [axis for axis in range(len(image.shape)) if axis != echo_axis]
    # The ISMRM fat-water toolbox stores (x, y, z, coils, echoes).
    coils = image.shape[3] if (image.short_name, len(image.shape), echo_axis) == ("images", 5, 4) else 1
    shape = _volume_shape(path, image, others[:3] if coils > 1 else others)

    values = np.moveaxis(image.read(path), echo_axis, -1)
    dtype = np.complex64 if np.iscomplexobj(values) and (coils == 1 or wanted.use_phase) else np.float32
    echoes = np.empty((*shape, len(times.values)), dtype, order="F")
    with np.errstate(over="ignore", invalid="ignore"):
        for echo in range(len(times.values)):
            volume = values[..., echo]
            if coils > 1:
                # Against the first echo, the coils' own phases cancel.
                turn = np.exp(1j * np.angle((volume * values[..., 0].conj()).sum(3))) if dtype == np.complex64 else 1
                volume = np.linalg.norm(volume, axis=3) * turn
            echoes[..., echo] = volume.reshape(shape)
    if np.iscomplexobj(values):
        notes.append("the modulus of the complex values is used")
    if coils > 1:
        notes.append(f"the {coils} coils were combined by their root sum of squares")
    save(out / "image.nii", echoes, None)
    timing = Timing(times.source, times.unit, usual_unit=None)
    description = Description(out / "image.nii", "image", () if by_protocol else tuple(times.values), timing)
    description = dataclasses.replace(description, settings=_settings(path, variables))
    if b is not None:
        directions = _directions(path, variables, len(b.values))
        b_file = save_gradients(description.path, b.values, directions)
        description = dataclasses.replace(description, b_file=b_file, timing=Timing("the header"))
    images = [description]
    for phase in [
        one for one in variables if one is not image and one.shape == image.shape and coils == 1 and _is_phase(one)
    ][:1]:
        save(
            out / "phase.nii",
            np.moveaxis(phase.read(path).real, echo_axis, -1).reshape(echoes.shape).astype(np.float32),
            None,
        )
        images.append(dataclasses.replace(description, path=out / "phase.nii", stated_part=Part.PHASE))
    return Found(images, path.name if len(variables) == 1 else f"{image.name} in {path.name}", notes=notes)


def _settings(path: Path, variables: Sequence[Variable]) -> Settings:
    """Those of any sidecar, with the field strength that the file gives."""
    settings = describe_file(path.with_suffix(".nii")).settings
    for variable in (one for one in variables if _FIELD_NAME.fullmatch(one.short_name) and not one.long_axes):
        if all(variable.shape) and 0 < (tesla := float(variable.read(path).real.item())) < 30:
            return settings._replace(field_strength=round(tesla, 3))
    return settings


def _is_phase(variable: Variable) -> bool:
    return bool(_PHASE_NAME.fullmatch(variable.short_name))


def ask(path: Path, variables: Sequence[Variable], problem: str, cure: str) -> InputError:
    listing = "".join(f"\n  {variable.name}   {'×'.join(map(str, variable.shape)) or 1}" for variable in variables[:50])
    return InputError(f"{path} {problem}; {cure}. Its numeric variables are:{listing or ' none'}")


def _named(path: Path, variables: Sequence[Variable], name: str, flag: str) -> Variable:
    matches = [variable for variable in variables if variable.name == name] or [
        variable for variable in variables if variable.short_name == name
    ]
    if len(matches) != 1:
        raise ask(path, variables, f"has no one numeric variable {name}", f"correct {flag}")
    return matches[0]


def _times(path: Path, variables: Sequence[Variable], name: str | None) -> Times:
    vectors = [
        variable for variable in variables if len(variable.long_axes) == 1 and math.prod(variable.shape) <= MAX_ECHOES
    ]
    candidates = [variable for variable in vectors if _TIMES_NAME.fullmatch(variable.short_name)]
    if name is not None:
        candidates = [_named(path, variables, name, "--te-variable")]
    if not candidates and (listed := _sidecar_times(path)):
        return Times(np.array(listed), None, "the sidecar")
    if len(candidates) != 1 or candidates[0] not in vectors:
        cure = "give them with --te" + (", or name their variable with --te-variable" if vectors else "")
        raise ask(path, variables, "does not make its echo times plain", cure)
    (chosen,) = candidates
    source = f"{chosen.name} of {path.name}"
    return Times(chosen.read(path).real.astype(float).ravel(), stated_unit(chosen.short_name, source), source)


def _b_values(path: Path, variables: Sequence[Variable], wanted: Wanted) -> Times | None:
    """Those of a variable, or of a file beside it, unless the file has echo times and those are not declined."""
    vectors = [variable for variable in variables if len(variable.long_axes) == 1]
    if wanted.te_variable or (wanted.along != "b" and any(_TIMES_NAME.fullmatch(one.short_name) for one in vectors)):
        return None
    if len(named := [one for one in vectors if _B_NAME.fullmatch(one.short_name)]) == 1:
        return Times(named[0].read(path).real.astype(float).ravel(), None, f"{named[0].name} of {path.name}")
    beside = describe_file(path.with_suffix(".nii")).b_file
    return Times(read_b_values(beside)["b"], None, beside.name) if beside else None


def _directions(path: Path, variables: Sequence[Variable], volumes: int) -> np.ndarray | None:
    for variable in (one for one in variables if _DIRECTIONS_NAME.fullmatch(one.short_name)):
        if variable.shape in ((3, volumes), (volumes, 3)):
            values = variable.read(path).real
            return values.T if len(values) == 3 else values
    return None


def _sidecar_times(path: Path) -> tuple[float, ...]:
    description = describe_file(path.with_suffix(".nii"))
    if description.fault:
        raise InputError(description.fault)
    return description.times


def _image(path: Path, variables: Sequence[Variable], name: str | None, echoes: int) -> Variable:
    if name is not None:
        return _named(path, variables, name, "--variable")
    if path.suffix.lower() == ".npy":
        return variables[0]
    with_echoes = [variable for variable in variables if echoes in variable.shape and not variable.is_logical]
    for name_of_a_setting in (_TIMES_NAME, _DIRECTIONS_NAME):
        with_echoes = [variable for variable in with_echoes if not name_of_a_setting.fullmatch(variable.short_name)]
    with_echoes = [variable for variable in with_echoes if not _is_phase(variable)] or with_echoes
    candidates = [variable for variable in with_echoes if variable.short_name.lower() in _IMAGE_NAMES]
    candidates = candidates or [variable for variable in with_echoes if len(variable.long_axes) > 1] or with_echoes
    if len(candidates) != 1:
        problem = f"has {len(candidates) or 'no'} arrays with an axis of {echoes} volumes"
        raise ask(path, variables, problem, "name the image with --variable" if candidates else "check the echo times")
    return candidates[0]


def _echo_axis(path: Path, image: Variable, times: Times, notes: list[str]) -> int:
    """The last, if it has the right length, and otherwise the only one that has."""
    echoes = len(times.values)
    matching = [axis for axis in image.long_axes if image.shape[axis] == echoes]
    if matching and matching[-1] == image.long_axes[-1]:
        if len(matching) > 1:
            notes.append(f"several axes of {image.name} have {echoes} entries; the last is taken for the echoes")
        return matching[-1]
    if len(matching) != 1:
        raise InputError(
            f"{image.name} in {path} has the shape {image.shape}, and {times.source} describes {echoes} volumes; its "
            "last axis, or only one other, must have that length"
        )
    notes.append(f"axis {matching[0] + 1} of {image.name} is taken for the echoes")
    return matching[0]


def _volume_shape(path: Path, image: Variable, axes: list[int]) -> tuple[int, ...]:
    sizes = [image.shape[axis] for axis in axes]
    if len(sizes) > 3:
        sizes = sizes[:3] if math.prod(sizes[3:]) == 1 else [size for size in sizes if size != 1]
    if len(sizes) > 3 or not 1 <= math.prod(sizes) <= MAX_VOXELS:
        raise InputError(
            f"{image.name} in {path} has the shape {image.shape}; besides the echoes it may have three axes longer "
            f"than 1, with 1 to {MAX_VOXELS:,} voxels"
        )
    return (*sizes, 1, 1, 1)[:3]

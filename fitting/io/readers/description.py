"""What every reader says about an image, whatever its format."""

import enum
import functools
import math
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...common.messages import InputError
from ...data.data import Settings
from ..nifti import Image

COMPUTED = "computed images, which are not echoes"
FIELD_MAP = "a field map"
LOCALIZER = "a localizer"
OVERLAY = "an overlay or a screenshot"


class Part(enum.StrEnum):
    """What an image shows of the complex signal."""

    MAGNITUDE = "magnitude"
    PHASE = "phase"
    REAL = "real part"
    IMAGINARY = "imaginary part"


class Origin(NamedTuple):
    """Whose image it is, and where the scanner filed it. Only `series` is ever shown or stored."""

    series: str = ""
    study: str = ""
    patient_name: str = ""
    patient_id: str = ""


class Timing(NamedTuple):
    """Where an image's echo times were read, the unit that is stated there, and the format's usual unit."""

    source: str = "the sidecar"
    unit: str | None = None
    usual_unit: str | None = "s"


@dataclass(frozen=True, eq=False)
class Description:
    """One image: a NIfTI file, or what a reader has converted to one.

    Attributes:
        path: The NIfTI file.
        stem: Its name, without the suffix or a word for its part.
        times: Its echo time, or one for each volume, or none.
        timing: Where the times came from.
        echo_number: The scanner's count of the echo.
        stated_part: What the header or the name says that it shows.
        image_type: The values of DICOM's ImageType, without those that count the echoes.
        settings: How it was acquired.
        origin: Its series, study and patient.
        philips_slopes: The rescale slope, the scale slope, and whether display values were asked for.
        exclusion: Why it cannot be an echo, such as that it is a field map.
        fault: Why it cannot be read. This is raised only if the image is needed.
        has_metadata: Whether it came with a header or a sidecar at all.
        b_file: The file of its b-values, if it has one.
        phase_encoding: The direction of the phase encoding, if it is stated.
        unit: That of its values, if it is stated.
        vendor: The scanner's maker, in lower case.
    """

    path: Path
    stem: str
    times: tuple[float, ...] = ()
    timing: Timing = field(default_factory=Timing)
    echo_number: int | None = None
    stated_part: Part | None = None
    image_type: tuple[str, ...] = ()
    settings: Settings = field(default_factory=Settings)
    origin: Origin = field(default_factory=Origin)
    philips_slopes: tuple[float, float, bool] | None = None
    exclusion: str | None = None
    fault: str | None = None
    has_metadata: bool = True
    b_file: Path | None = None
    phase_encoding: str = ""
    unit: str = ""
    vendor: str = ""

    @functools.cached_property
    def image(self) -> Image:
        if self.fault:
            raise InputError(self.fault)
        return Image(self.path)

    @property
    def part(self) -> Part:
        return self.stated_part or Part.MAGNITUDE

    @property
    def series_name(self) -> str:
        """What `--series` calls it."""
        return self.origin.series or self.stem

    @property
    def is_derived(self) -> bool:
        return "DERIVED" in self.image_type

    @functools.cached_property
    def is_readable(self) -> bool:
        try:
            return self.image.volumes > 0
        except InputError:
            return False

    @property
    def is_4d(self) -> bool:
        return self.is_readable and self.image.volumes > 1

    @property
    def plane(self) -> tuple[float, ...] | None:
        """The direction across the slices, roughly."""
        if not self.is_readable:
            return None
        normal = self.image.affine[:3, 2]
        return tuple(abs(normal / (np.linalg.norm(normal) or 1)).round(1))

    @property
    def gain(self) -> float:
        """What turns Philips' display values into those that can be compared between images; otherwise 1.

        dcm2niix stores display values on request, and unasked if the scanner gave a real-world scaling.
        """
        if not self.philips_slopes:
            return 1.0
        rescale, scale, requested = self.philips_slopes
        shows_in_header = rescale != 1 and math.isclose(self.image.slope, rescale, rel_tol=1e-4)
        return 1 / (rescale * scale) if requested or shows_in_header else 1.0


def difference(one: Description, other: Description, by_origin_alone: bool = False) -> str | None:
    """Why two images cannot be echoes of one train, if they cannot. What a header leaves out is no difference."""
    for name in ("study", "patient_id", "patient_name"):
        first, second = getattr(one.origin, name), getattr(other.origin, name)
        if first and second and first != second:
            return "they belong to two studies" if name == "study" else "they belong to two patients"
    if by_origin_alone:
        return None
    for name, unit in (("repetition_time", "s"), ("flip_angle", "degrees"), ("inversion_time", "s")):
        first, second = getattr(one.settings, name), getattr(other.settings, name)
        if first is not None and second is not None and not math.isclose(first, second, rel_tol=0.005):
            return f"their {name.replace('_', ' ')}s differ, at {first:g} and {second:g} {unit}"
    return None


def natural_key(text: str) -> list[Any]:
    """Sorts echo 2 before echo 10, and 0.005 before 0.01."""
    return [float(part) if i % 2 else part for i, part in enumerate(re.split(r"(\d+(?:\.\d+)?)", text))]


def listed(images: list[Description]) -> str:
    """Such as "gre_e1.nii and 7 more"."""
    return images[0].path.name + (f" and {len(images) - 1} more" if len(images) > 1 else "")

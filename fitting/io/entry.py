"""An image file, and what its name and sidecar say about it."""

import functools
import math
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..common.errors import InputError
from . import nifti
from .text import read_json

REAL, IMAGINARY, PHASE = "real part", "imaginary part", "phase"
_NOT_MAGNITUDE = {
    PHASE: ({"P", "PHASE"}, r"_ph$|_phase$|_?part-phase"),
    REAL: ({"R", "REAL"}, r"_real(?![a-z])|_?part-real"),
    IMAGINARY: ({"I", "IMAGINARY"}, r"_imag(?:inary)?(?![a-z])|_?part-imag"),
}
_FIELD_MAP_NAME = re.compile(r"(?<![a-z])(field_?map(hz)?|b0_?map|phasediff|fmap)$", re.IGNORECASE)


@dataclass(frozen=True)
class Entry:
    """A real part comes with the entry of its `imaginary` one."""

    path: Path
    sidecar: dict[str, Any]
    imaginary: "Entry | None" = None

    @classmethod
    def beside(cls, path: Path) -> "Entry":
        sidecar = path.with_name(f"{nifti.stem(path)}.json")
        return cls(path, read_json(sidecar) if sidecar.is_file() else {})

    @functools.cached_property
    def image(self) -> nifti.Image:
        return nifti.Image(self.path)

    @property
    def stem(self) -> str:
        """The name without its suffix, and for a real or an imaginary part, without the word that says which."""
        stem = nifti.stem(self.path) or self.path.name
        return re.sub(f"{_NOT_MAGNITUDE[REAL][1]}|{_NOT_MAGNITUDE[IMAGINARY][1]}", "", stem) if self.imaginary else stem

    def field(self, name: str) -> Any:
        """SPM keeps the scanner's fields one level down."""
        nested = self.sidecar.get("acqpar")
        nested = nested[0] if isinstance(nested, list) and nested else nested
        return self.sidecar.get(name, nested.get(name) if isinstance(nested, dict) else None)

    def number(self, name: str) -> float | None:
        """A field, if it holds a finite number."""
        try:
            value = float(str(self.field(name)).replace(",", "."))
        except ValueError:
            return None
        return value if math.isfinite(value) else None

    def words(self, name: str) -> set[str]:
        return set(re.findall(r"[A-Z\d]+", str(self.field(name) or "").upper()))

    @property
    def series_number(self) -> str:
        return str(self.field("SeriesNumber") or "").removesuffix(".0")

    @property
    def is_from_spm(self) -> bool:
        return "acqpar" in self.sidecar or "spm" in str(self.sidecar.get("ConversionSoftware", "")).lower()

    @property
    def echo_times(self) -> list[float]:
        value = self.field("EchoTimes") or self.field("EchoTime")
        values = [] if value is None else value if isinstance(value, list) else [value]
        try:
            return [float(str(item).replace(",", ".")) for item in values]
        except ValueError:
            raise InputError(f"EchoTime in the sidecar of {self.path} must be a number; got {value!r:.60}") from None

    @property
    def sequence(self) -> str | None:
        words = self.words("ScanningSequence") | self.words("PulseSequenceType") | {self.stem.rpartition("_")[2]}
        if words & {"SE", "SPIN", "MESE"}:
            return "spin echo"
        return "gradient echo" if words & {"GR", "GRADIENT", "MEGRE", "T2starw", "MPM"} else None

    @property
    def philips_gain(self) -> float:
        """What turns Philips' display values into those that can be compared between images; otherwise 1.

        dcm2niix stores display values on request, and unasked if the scanner gave a real-world scaling.
        """
        rescale, scale = self.number("PhilipsRescaleSlope"), self.number("PhilipsScaleSlope")
        if not rescale or not scale:
            return 1.0
        requested = self.field("UsePhilipsFloatNotDisplayScaling") in (0, "0")
        shows_in_header = rescale != 1 and math.isclose(self.image.slope, rescale, rel_tol=1e-4)
        return 1 / (rescale * scale) if requested or shows_in_header else 1.0

    @property
    def reason_to_skip(self) -> str | None:
        """Why this is not a magnitude, by its name and sidecar."""
        words = self.words("ImageType") | self.words("ComplexImageComponent")
        in_hertz = str(self.field("Units")).lower() in ("hz", "rad/s")
        if in_hertz or _FIELD_MAP_NAME.search(self.stem) or words & {"FIELDMAP", "FIELDMAPHZ", "B0"}:
            return "a field map"
        named = not words & {"M", "MAGNITUDE"}  # the sidecar outranks the name
        for reason, (marks, pattern) in _NOT_MAGNITUDE.items():
            if words & marks or (named and re.search(pattern, self.stem, re.IGNORECASE)):
                return reason
        return "a map that the scanner computed" if "MAP" in words else None


def natural_key(text: str) -> list[Any]:
    """Sorts echo 2 before echo 10, and 0.005 before 0.01."""
    return [float(part) if i % 2 else part for i, part in enumerate(re.split(r"(\d+(?:\.\d+)?)", text))]


def paired(entries: list[Entry]) -> list[Entry]:
    """Each real part that has exactly one imaginary partner: of the same name, or else of the same series and time."""
    imaginary = [entry for entry in entries if entry.reason_to_skip == IMAGINARY]
    pairs = []
    for real in (entry for entry in entries if entry.reason_to_skip == REAL):
        name = Entry(real.path, {}, real).stem
        partners = [other for other in imaginary if Entry(other.path, {}, other).stem == name]
        same_time = [other for other in imaginary if real.echo_times and other.echo_times == real.echo_times]
        same_series = [other for other in same_time if other.series_number == real.series_number]
        partners = partners or same_series or same_time
        if len(partners) == 1:
            pairs.append(Entry(real.path, real.sidecar, partners[0]))
        elif imaginary:
            raise InputError(f"{real.path} is a real part, but {len(partners)} files could be its imaginary part")
    return pairs

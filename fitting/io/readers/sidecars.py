"""Describing a NIfTI file by its name and its JSON sidecar, as dcm2niix, SPM and BIDS write them."""

import dataclasses
import math
import re
from pathlib import Path
from typing import Any

from ...common.messages import InputError
from ...data.data import MHZ_PER_TESLA, Settings
from .. import nifti
from ..tables.text import read_json
from .description import COMPUTED, FIELD_MAP, LOCALIZER, OVERLAY, Description, Origin, Part, Timing

# For each part, its values in ImageType and its mark in a file's name.
_PARTS = {
    Part.PHASE: (
        r"P|P_\w+|PHASE|PHASE[ _]MAP|VELOCITY MAP",
        r"_ph$|(^|_)phase$|^phase(?=[_-]?(e|echo)?[_-]?\d+$)|_?part-phase",
    ),
    Part.REAL: (r"R|R_\w+|REAL", r"^real$|_real(?![a-z])|_?part-real"),
    Part.IMAGINARY: (r"I|I_\w+|IMAGINARY", r"^imag(inary)?$|_imag(?:inary)?(?![a-z])|_?part-imag"),
}
_COMPUTED_TYPES = r"(.*[ _]|[TR][12]S?(TAR)?)?MAP|W|F|FF|WATER|FAT|FAT_FRAC\w*|M?N?IP_\w+|MN?IP|MIN ?IP|SWI?_?M?|ADC|FA"
# Names that converters give to what they add to a series.
_ADDED = {
    FIELD_MAP: r"(?<![a-z])(field_?map(hz)?|b0_?map|phasediff|fmap)$",
    OVERLAY: r"(?-i:_ROI)\d+$",
}


def describe_file(path: Path) -> Description:
    """With the sidecar that lies beside it, if there is one."""
    sidecar = path.with_name(f"{nifti.stem(path)}.json")
    try:
        return describe(path, read_json(sidecar) if sidecar.is_file() else {})
    except InputError as error:
        return dataclasses.replace(describe(path, {}), fault=str(error))


def describe(path: Path, sidecar: dict[str, Any]) -> Description:
    """The sidecar outranks the name."""
    # SPM keeps the scanner's fields one level down, and in milliseconds.
    nested = sidecar.get("acqpar")
    nested = nested[0] if isinstance(nested, list) and nested else nested
    fields = (nested if isinstance(nested, dict) else {}) | sidecar
    is_from_spm = "acqpar" in sidecar or "spm" in str(sidecar.get("ConversionSoftware", "")).lower()

    stem = nifti.stem(path) or path.name
    image_type = _values(fields.get("ImageType"))
    part = _part([*image_type, *_values(fields.get("ComplexImageComponent"))], stem)
    echo_number = _number(fields, "EchoNumber")
    rescale, scale = _number(fields, "PhilipsRescaleSlope"), _number(fields, "PhilipsScaleSlope")
    has_display_values = fields.get("UsePhilipsFloatNotDisplayScaling") in (0, "0")
    return Description(
        path,
        stem=re.sub(_PARTS[part][1], "", stem, flags=re.IGNORECASE) if part in _PARTS else stem,
        times=_echo_times(path, fields),
        timing=Timing(usual_unit="ms" if is_from_spm else "s"),
        echo_number=None if echo_number is None else int(echo_number),
        stated_part=part,
        image_type=tuple(value for value in image_type if not re.fullmatch(r"(TE|ECHO|E)_?\d+|MAGNITUDE", value)),
        settings=_settings(fields, stem, 1e-3 if "acqpar" in sidecar else 1),
        origin=_origin(fields),
        philips_slopes=(rescale, scale, has_display_values) if rescale and scale else None,
        exclusion=_exclusion(image_type, part, stem, str(fields.get("Units"))),
        has_metadata=bool(sidecar),
        b_file=_b_file(path),
        phase_encoding=str(fields.get("PhaseEncodingDirection") or ""),
        unit=str(fields.get("Units") or "").strip().lower(),
        vendor=str(fields.get("Manufacturer") or "").strip().lower(),
    )


def _b_file(image: Path) -> Path | None:
    """The file of the image's name, or the `bvals` that FSL keeps beside its `data`."""
    stem = nifti.stem(image) or image.stem
    names = [stem + suffix for suffix in (".bval", ".bvals", ".BVAL")] + ["bvals"] * (stem == "data")
    return next((path for name in names if (path := image.with_name(name)).is_file()), None)


def _values(field: Any) -> list[str]:
    """DICOM's several values, from a list or from one string."""
    values = field if isinstance(field, list) else re.split(r"[\\,]| (?!MAP)", str(field or ""))
    return [text for value in values if (text := str(value).strip().upper())]


def _number(fields: dict[str, Any], name: str) -> float | None:
    try:
        value = float(str(fields.get(name)).replace(",", "."))
    except ValueError:
        return None
    return value if math.isfinite(value) else None


def _echo_times(path: Path, fields: dict[str, Any]) -> tuple[float, ...]:
    value = fields.get("EchoTimes") or fields.get("EchoTime")
    values = [] if value is None else value if isinstance(value, list) else [value]
    try:
        return tuple(float(str(item).replace(",", ".")) for item in values)
    except ValueError:
        raise InputError(f"EchoTime in the sidecar of {path} must be a number; got {value!r:.60}") from None


def _part(values: list[str], stem: str) -> Part | None:
    for part, (marks, _) in _PARTS.items():
        if any(re.fullmatch(marks, value) for value in values):
            return part
    if any(re.fullmatch(r"M|M_\w+|MAGNITUDE", value) for value in values):
        return Part.MAGNITUDE
    return next((part for part, (_, mark) in _PARTS.items() if re.search(mark, stem, re.IGNORECASE)), None)


def _exclusion(image_type: list[str], part: Part | None, stem: str, units: str) -> str | None:
    if units.lower() in ("hz", "rad/s") or any(re.search(r"FIELD_?MAP|^B0", value) for value in image_type):
        return FIELD_MAP
    if {"LOCALIZER", "SCOUT"} & set(image_type):
        return LOCALIZER
    if {"OVERLAY", "SCREEN SAVE"} & set(image_type):
        return OVERLAY
    if part != Part.PHASE and any(re.fullmatch(_COMPUTED_TYPES, value) for value in image_type):
        return COMPUTED
    return next((reason for reason, mark in _ADDED.items() if re.search(mark, stem, re.IGNORECASE)), None)


def _settings(fields: dict[str, Any], stem: str, seconds: float) -> Settings:
    words = set(re.findall(r"[A-Z]+", f"{fields.get('ScanningSequence')} {fields.get('PulseSequenceType')}".upper()))
    words.add(stem.rpartition("_")[2])
    sequence = None
    if words & {"SE", "SPIN", "MESE"}:
        sequence = "spin echo"
    elif words & {"GR", "GRADIENT", "MEGRE", "T2starw", "MPM"}:
        sequence = "gradient echo"
    inversion = _number(fields, "InversionTime")
    # BIDS tells the time between inversions from that between excitations. RepetitionTime may be either, or a volume's.
    names = ("Preparation", "", "Excitation") if inversion else ("Excitation", "")
    repetition = next(filter(None, (_number(fields, f"RepetitionTime{name}") for name in names)), None)
    return Settings(
        repetition_time=repetition * seconds if repetition else None,
        flip_angle=_number(fields, "FlipAngle") or None,
        # A header that is this complete would mention an inversion.
        inversion_time=inversion * seconds if inversion else 0.0 if repetition else None,
        field_strength=_field_strength(fields),
        sequence=sequence,
        name=str(fields.get("SeriesDescription") or fields.get("ProtocolName") or ""),
        encoding=encoding
        if (encoding := str(fields.get("MRAcquisitionType")).strip().upper()) in ("2D", "3D")
        else None,
        slice_axis={"i": 0, "j": 1}.get(str(fields.get("SliceEncodingDirection"))[:1], 2),
        slice_thickness=abs(_number(fields, "SliceThickness") or 0) or None,
        slice_spacing=abs(_number(fields, "SpacingBetweenSlices") or 0) or None,
    )


def _field_strength(fields: dict[str, Any]) -> float | None:
    """The nominal one may be 4% out, which over a long train hides fat. A frequency far from it is not that of
    protons in MHz."""
    nominal, true = _number(fields, "MagneticFieldStrength"), (_number(fields, "ImagingFrequency") or 0) / MHZ_PER_TESLA
    is_plausible = abs(true / nominal - 1) < 0.1 if nominal else 0 < true < 30
    return round(true, 3) if is_plausible else nominal if nominal and nominal > 0 else None


def _origin(fields: dict[str, Any]) -> Origin:
    names = ("SeriesNumber", "StudyInstanceUID", "PatientName", "PatientID")
    series, *others = (str(fields.get(name) or "") for name in names)
    return Origin(series.removesuffix(".0"), *others)

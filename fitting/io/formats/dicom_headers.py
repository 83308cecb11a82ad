"""Each DICOM file's header, read with pydicom before the conversion, so that every file is accounted for."""

import gzip
import struct
import warnings
import zlib
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from ..description import Origin
from .base import MAX_ARRAY_BYTES, first_bytes

_TAGS = [
    *("SOPClassUID", "SOPInstanceUID", "SeriesInstanceUID", "SeriesNumber", "InstanceNumber", "ImageType"),
    *("StudyInstanceUID", "StudyDate", "PatientName", "PatientID", "PatientBirthDate", "EchoTime", "EchoNumbers"),
    *("Rows", "Columns", "SamplesPerPixel", "PhotometricInterpretation", "NumberOfFrames"),
    *("ImagePositionPatient", "ImageOrientationPatient", "SliceThickness", "SpacingBetweenSlices"),
]
_MR_IMAGES = ("1.2.840.10008.5.1.4.1.1.4", "1.2.840.10008.5.1.4.1.1.4.1", "1.2.840.10008.5.1.4.1.1.4.4")
_SECONDARY_CAPTURE = "1.2.840.10008.5.1.4.1.1.7"
_DEFLATED = b"1.2.840.10008.1.2.1.99"
_END_OF_PIXELS = b"\xfe\xff\xdd\xe0"
_BLOCK = 2**22


class Unreadable(Exception):
    """Its message completes a sentence that begins with the file's name."""


class Header(NamedTuple):
    """What is needed to sort a file and to check its conversion.

    `path` is the user's file, and `plain` the same without compression. `position` is the slice's distance along its
    normal, and `spacing` the distance that the scanner states between slices, both in mm.
    """

    path: Path
    plain: Path
    origin: Origin
    study_date: str
    series_uid: str
    instance: tuple[str, str]
    image_type: tuple[str, ...]
    echo: tuple[float | None, str]
    grid: tuple[float, ...]
    position: float | None
    spacing: float | None
    frames: int
    is_picture: bool


def is_dicom(path: Path) -> bool:
    """By the standard's mark, by the first tag of a file that has no preamble, or by the suffix."""
    start, name = first_bytes(path, 4096), path.name.lower().removesuffix(".gz")
    if start[:2] == b"\x1f\x8b":
        try:
            start = zlib.decompressobj(wbits=31).decompress(start, 132)
        except zlib.error:
            start = b""
    is_bare = len(start) > 3 and start[:2] in (b"\x02\x00", b"\x08\x00") and start[2] <= 0x18 and start[3] == 0
    return name != "dicomdir" and (start[128:132] == b"DICM" or is_bare or name.endswith((".dcm", ".ima")))


def read_header(path: Path, spare: Path) -> Header | None:
    """None if the file is no image, as a report is not. A compressed file is unpacked to `spare`."""
    import pydicom

    try:
        with warnings.catch_warnings(action="ignore"):
            if not path.stat().st_size:
                raise Unreadable("is empty")
            plain = _unpacked(path, spare)
            with plain.open("rb") as file:
                dataset = pydicom.dcmread(file, stop_before_pixels=True, force=True, specific_tags=_TAGS)
                pixels = _has_all_pixels(file, dataset)
            kind = dataset.get("SOPClassUID") or dataset.file_meta.get("MediaStorageSOPClassUID")
            if pixels is None and kind and kind not in _MR_IMAGES:
                return None
            if not pixels:
                raise Unreadable("is cut short" if kind or pixels is False else "is damaged")
            return _header(path, plain, dataset, str(kind))
    except (Unreadable, MemoryError):
        raise
    except OSError as error:
        if error.errno is not None and error.filename != str(path):
            raise  # the temporary folder's fault, and not the file's
        raise Unreadable(f"cannot be read ({error.strerror or 'it is damaged'})") from None
    except Exception:  # pydicom meets damage with errors of every kind, which may quote the patient's data
        raise Unreadable("is damaged or cut short") from None


def _unpacked(path: Path, spare: Path) -> Path:
    """dcm2niix reads neither gzip nor the deflated transfer syntax."""
    import pydicom

    if first_bytes(path, 2) == b"\x1f\x8b":
        with gzip.open(path) as source, spare.open("wb") as target:
            while block := source.read(_BLOCK):
                target.write(block)
                _require_small(target.tell())
        path = spare
    start = first_bytes(path, 1024)
    if _DEFLATED not in start:
        return path
    with path.open("rb") as file:
        # The first element gives the length of the part that is not deflated.
        file.seek(144 + int.from_bytes(start[140:144], "little"))
        inflater, size = zlib.decompressobj(wbits=-15), 0
        while block := file.read(2**14):
            _require_small(size := size + len(inflater.decompress(block)))
    dataset = pydicom.dcmread(path)
    dataset.file_meta.TransferSyntaxUID = pydicom.uid.ExplicitVRLittleEndian
    dataset.save_as(spare)
    return spare


def _require_small(size: int) -> None:
    if size > MAX_ARRAY_BYTES:
        raise Unreadable(f"unpacks to more than the limit of {MAX_ARRAY_BYTES // 2**30} GiB")


def _has_all_pixels(file: IO[bytes], dataset: Any) -> bool | None:
    """None if there are none at all. The file has been read up to them."""
    is_implicit, is_little = dataset.original_encoding
    tag = file.read(8 if is_implicit else 12)
    if len(tag) < 8:
        return None
    (length,) = struct.unpack("<I" if is_little else ">I", tag[-4:])
    start, end = file.tell(), file.seek(0, 2)
    if length != 0xFFFFFFFF:
        return 0 < length <= end - start
    # Compressed pixels have no stated length, but end in a mark, which a few elements may follow.
    file.seek(max(start, end - 2**16))
    return _END_OF_PIXELS in file.read()


def _header(path: Path, plain: Path, dataset: Any, kind: str) -> Header:
    def text(name: str) -> str:
        return "" if dataset.get(name) is None else str(dataset.get(name))

    def numbers(name: str, count: int) -> np.ndarray | None:
        try:
            return np.array(dataset[name].value, float).reshape(count) if dataset.get(name) is not None else None
        except (ValueError, TypeError):
            return None

    def number(name: str) -> float | None:
        return None if (values := numbers(name, 1)) is None else float(values[0])

    axes, corner = numbers("ImageOrientationPatient", 6), numbers("ImagePositionPatient", 3)
    spacing, image_type = number("SpacingBetweenSlices"), dataset.get("ImageType") or ()
    if "MOSAIC" in image_type:  # it holds a whole volume, which may follow the head from one time to the next
        axes = None
    patient = text("PatientName"), text("PatientID"), text("PatientBirthDate")
    is_grey = (number("SamplesPerPixel") or 1) == 1 and not text("PhotometricInterpretation").startswith("PALETTE")
    return Header(
        path,
        plain,
        Origin(str(int(number("SeriesNumber") or 0)), text("StudyInstanceUID") or text("StudyDate"), *patient),
        study_date=text("StudyDate"),
        series_uid=text("SeriesInstanceUID"),
        instance=(text("SOPInstanceUID"), text("InstanceNumber")),
        image_type=(image_type,) if isinstance(image_type, str) else tuple(image_type),
        echo=(number("EchoTime"), text("EchoNumbers")),
        grid=(number("Rows") or 0, number("Columns") or 0, *(() if axes is None else axes)),
        position=None if axes is None or corner is None else float(np.cross(axes[:3], axes[3:]) @ corner),
        # Some scanners state the gap here, and not the distance between centres.
        spacing=spacing if spacing and spacing >= (number("SliceThickness") or 0) else None,
        frames=int(number("NumberOfFrames") or 1),
        is_picture=not is_grey or (kind.startswith(_SECONDARY_CAPTURE) and number("EchoTime") is None),
    )

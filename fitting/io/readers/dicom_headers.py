"""Each DICOM file's header, read with pydicom before the conversion, so that every file is accounted for."""

import gzip
import struct
import warnings
import zlib
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from .base import MAX_ARRAY_BYTES, first_bytes
from .description import Origin
from .sidecars import describe

_TAGS = [
    *("SOPClassUID", "SOPInstanceUID", "SeriesInstanceUID", "SeriesNumber", "InstanceNumber", "ImageType"),
    *("StudyInstanceUID", "StudyDate", "PatientName", "PatientID", "EchoTime", "EchoNumbers"),
    *("Rows", "Columns", "SamplesPerPixel", "PhotometricInterpretation", "NumberOfFrames"),
    *("ImagePositionPatient", "ImageOrientationPatient", "SliceThickness", "SpacingBetweenSlices"),
    *("SharedFunctionalGroupsSequence", "PerFrameFunctionalGroupsSequence"),
]
_MR_IMAGES = ("1.2.840.10008.5.1.4.1.1.4", "1.2.840.10008.5.1.4.1.1.4.1", "1.2.840.10008.5.1.4.1.1.4.4")
_SECONDARY_CAPTURE = "1.2.840.10008.5.1.4.1.1.7"
_DEFLATED = b"1.2.840.10008.1.2.1.99"
_END_OF_PIXELS = b"\xfe\xff\xdd\xe0"
_BLOCK = 2**22


class Unreadable(Exception):
    """Its message completes a sentence that begins with the file's name."""


class Frame(NamedTuple):
    """One slice. Its `position` is along its normal, in mm, and its `echo_time` is in ms."""

    image_type: tuple[str, ...]
    echo_time: float | None
    position: float | None


class Header(NamedTuple):
    """What is needed to sort a file and to check its conversion.

    `path` is the user's file, and `plain` what dcm2niix is given: the same without compression, and without the
    `computed_frames` that an enhanced file may hold. `spacing` is the stated distance between slices, in mm.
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
    spacing: float | None
    frames: tuple[Frame, ...]
    is_picture: bool
    computed_frames: int = 0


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
            return _without_computed_frames(_header(path, plain, dataset, str(kind)), spare)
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

    def number(name: str) -> float | None:
        return next(iter(_numbers(dataset.get(name), 1)), None)

    image_type, spacing = _values(dataset.get("ImageType")), number("SpacingBetweenSlices")
    # A mosaic holds a whole volume, which may follow the head from one time to the next.
    axes = () if "MOSAIC" in image_type else _numbers(dataset.get("ImageOrientationPatient"), 6)
    frames = [Frame(image_type, number("EchoTime"), _position(axes, dataset.get("ImagePositionPatient")))]
    if (count := int(number("NumberOfFrames") or 1)) > 1:
        frames = _enhanced_frames(dataset) or [frames[0]._replace(position=None)] * min(count, 2**16)
    patient = text("PatientName"), text("PatientID")
    is_grey = (number("SamplesPerPixel") or 1) == 1 and not text("PhotometricInterpretation").startswith("PALETTE")
    return Header(
        path,
        plain,
        Origin(str(int(number("SeriesNumber") or 0)), text("StudyInstanceUID") or text("StudyDate"), *patient),
        study_date=text("StudyDate"),
        series_uid=text("SeriesInstanceUID"),
        instance=(text("SOPInstanceUID"), text("InstanceNumber")),
        image_type=image_type,
        echo=(number("EchoTime"), text("EchoNumbers")),
        grid=(number("Rows") or 0, number("Columns") or 0, *axes),
        # Some scanners state the gap here, and not the distance between centres.
        spacing=spacing if spacing and spacing >= (number("SliceThickness") or 0) else None,
        frames=tuple(frames),
        is_picture=not is_grey or (kind.startswith(_SECONDARY_CAPTURE) and number("EchoTime") is None),
    )


def _enhanced_frames(dataset: Any) -> list[Frame]:
    shared = dataset.get("SharedFunctionalGroupsSequence") or []

    def field(frame: Any, group: str, name: str) -> Any:
        return next((holder.get(group)[0].get(name) for holder in (frame, *shared) if holder.get(group)), None)

    frames = []
    for frame in dataset.get("PerFrameFunctionalGroupsSequence") or []:
        axes = _numbers(field(frame, "PlaneOrientationSequence", "ImageOrientationPatient"), 6)
        times = _numbers(field(frame, "MREchoSequence", "EffectiveEchoTime"), 1)
        position = _position(axes, field(frame, "PlanePositionSequence", "ImagePositionPatient"))
        image_type = _values(field(frame, "MRImageFrameTypeSequence", "FrameType"))
        frames.append(Frame(image_type, next(iter(times), None), position))
    return frames


def _without_computed_frames(header: Header, spare: Path) -> Header:
    """dcm2niix would take such frames of an enhanced file for echoes, so it gets a copy that lacks them."""
    import pydicom

    kinds = {kind: describe(spare, {"ImageType": list(kind)}) for kind in {frame.image_type for frame in header.frames}}
    acquired = {kind for kind, description in kinds.items() if not (description.is_derived or description.exclusion)}
    kept = [number for number, frame in enumerate(header.frames) if frame.image_type in acquired]
    if len(kept) in (0, len(header.frames)):
        return header
    dataset = pydicom.dcmread(header.plain)
    if dataset.file_meta.TransferSyntaxUID.is_compressed:
        pixels = list(pydicom.encaps.generate_frames(dataset.PixelData, number_of_frames=len(header.frames)))
        dataset.PixelData = pydicom.encaps.encapsulate([pixels[number] for number in kept])
    else:
        size = dataset.Rows * dataset.Columns * dataset.BitsAllocated // 8
        dataset.PixelData = b"".join(dataset.PixelData[number * size : (number + 1) * size] for number in kept)
    dataset.PerFrameFunctionalGroupsSequence = [dataset.PerFrameFunctionalGroupsSequence[number] for number in kept]
    dataset.NumberOfFrames = len(kept)
    dataset.save_as(spare)
    frames = tuple(header.frames[number] for number in kept)
    return header._replace(plain=spare, frames=frames, computed_frames=len(header.frames) - len(kept))


def _values(field: Any) -> tuple[str, ...]:
    return (field,) if isinstance(field, str) else tuple(field or ())


def _numbers(field: Any, count: int) -> tuple[float, ...]:
    """Nothing, unless the field holds so many."""
    try:
        return () if field is None else tuple(np.array(field, float).reshape(count).tolist())
    except (ValueError, TypeError):
        return ()


def _position(axes: tuple[float, ...], corner: Any) -> float | None:
    return float(np.cross(axes[:3], axes[3:]) @ point) if axes and (point := _numbers(corner, 3)) else None

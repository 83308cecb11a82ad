"""NIfTI files, checked before anything is allocated and read one volume at a time, and the grids that they lie on."""

import contextlib
import itertools
import logging
import math
import warnings
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import nibabel
import numpy as np
from isal import igzip
from nibabel import orientations
from nibabel.filebasedimages import ImageFileError
from nibabel.openers import ImageOpener
from nibabel.spatialimages import HeaderDataError

from ..common.messages import InputError

SUFFIXES = (".nii.gz", ".nii", ".hdr.gz", ".hdr", ".img.gz", ".img")
MAX_VOXELS = 2**30
MAX_VOLUMES, MAX_ECHOES = 100_000, 4096

_BLOCK = 2**22

# In voxels. Headers store their affine in float32, and converters round it.
TOLERANCE = 0.05


def stem(path: Path) -> str | None:
    """The name without its NIfTI suffix, or None if it has none."""
    return next((path.name[: -len(suffix)] for suffix in SUFFIXES if path.name.lower().endswith(suffix)), None)


@contextlib.contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (OSError, EOFError, zlib.error, ValueError, OverflowError, ImageFileError, HeaderDataError) as error:
        cause = str(error).splitlines()[0] if str(error) else type(error).__name__
        raise InputError(f"cannot read {path} as NIfTI; it is damaged or of another format ({cause})") from None


@contextlib.contextmanager
def _quietly() -> Iterator[None]:
    """nibabel remarks on each oddity of a header that it mends, and raises for those that it cannot."""

    def nothing(_: logging.LogRecord) -> bool:
        return False

    nibabel.imageglobals.logger.addFilter(nothing)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        nibabel.imageglobals.logger.removeFilter(nothing)


class Image:
    """A stack of 3-D volumes. Axes of length 1 beyond the third are ignored."""

    def __init__(self, path: Path) -> None:
        self.path = path
        if not path.is_file():
            raise InputError(f"{path} does not exist" if not path.exists() else f"{path} is not a file")
        with _reading(path):
            with _quietly():
                image: Any = nibabel.load(path)
            if not issubclass(type(image), nibabel.AnalyzeImage):
                raise InputError(f"{path} is not a NIfTI file")
            self.header, self.affine, self._proxy = image.header, image.affine, image.dataobj
            self._data_path = Path(image.file_map["image"].filename)
            self.slope = float(self._proxy.slope)
            # In a single file, the standard reads an offset of 0 as the first byte after the header.
            in_one_file = isinstance(image, nibabel.Nifti1Image)
            self._offset = max(self._proxy.offset, image.header.single_vox_offset if in_one_file else 0)
            # SPM keeps the orientation of an Analyze image in a file beside it.
            self._has_matrix = "mat" in image.file_map and Path(image.file_map["mat"].filename).is_file()
            sizes = tuple(map(int, image.shape))
            self.shape: tuple[int, ...] = (*sizes, 1, 1, 1)[:3]
            self.volumes = math.prod(sizes[3:])
            self._check(sizes)

    def _check(self, sizes: tuple[int, ...]) -> None:
        described = "×".join(map(str, sizes))
        if min(sizes, default=0) < 1 or math.prod(self.shape) > MAX_VOXELS or self.volumes > MAX_VOLUMES:
            raise InputError(
                f"the header of {self.path} declares {described}, outside the limits of {MAX_VOXELS:,} voxels and "
                f"{MAX_VOLUMES:,} volumes; it is probably damaged"
            )
        if sum(size > 1 for size in sizes[3:]) > 1:
            raise InputError(f"{self.path} is {described}; only one axis beyond the third may be longer than 1")
        if self._proxy.dtype.kind not in "iufc":
            raise InputError(f"{self.path} holds colours or records, not intensities")
        if not (np.isfinite(self.affine).all() and np.linalg.matrix_rank(self.affine) >= 3):
            raise InputError(f"the header of {self.path} has no usable affine")
        if not self._holds(self._offset + math.prod(sizes) * self._proxy.dtype.itemsize):
            raise InputError(
                f"{self._data_path} is truncated: it holds less than the {described} that its header declares"
            )

    def _holds(self, needed: int) -> bool:
        size = self._data_path.stat().st_size
        if self._data_path.suffix.lower() != ".gz":
            return size >= needed
        if size * 1032 < needed:  # deflate's greatest ratio
            return False
        with self._data_path.open("rb") as file:
            file.seek(-4, 2)
            if int.from_bytes(file.read(), "little") == needed % 2**32:
                return True
        # The trailer covers only the last member of the archive, so count.
        with ImageOpener(str(self._data_path)) as stream, contextlib.suppress(EOFError):
            while needed > 0 and (block := stream.read(_BLOCK)):
                needed -= len(block)
        return needed <= 0

    @property
    def is_complex(self) -> bool:
        return self._proxy.dtype.kind == "c"

    @property
    def is_placed(self) -> bool:
        """Whether the header says where the voxels are."""
        if "sform_code" not in self.header:
            return self._has_matrix
        return bool(self.header["sform_code"] or self.header["qform_code"])

    def read(self, indices: Sequence[int], verify: bool = True, dtype: type = np.float32) -> Iterator[np.ndarray]:
        """Scaled values: moduli, unless `dtype` is complex. `verify` reads on to the end, for gzip's checksum."""
        proxy = self._proxy
        size = math.prod(self.shape) * proxy.dtype.itemsize
        with _reading(self.path), ImageOpener(str(self._data_path)) as stream:
            for index in indices:
                stream.seek(self._offset + index * size)
                volume: Any = np.frombuffer(stream.read(size), proxy.dtype).reshape(self.shape, order="F")
                with np.errstate(over="ignore", invalid="ignore"):
                    if (proxy.slope, proxy.inter) != (1, 0):
                        volume = volume * np.float64(proxy.slope) + np.float64(proxy.inter)
                    is_modulus = self.is_complex and np.dtype(dtype).kind != "c"
                    volume = (abs(volume) if is_modulus else volume).astype(dtype)
                yield volume
            while verify and self._data_path.suffix.lower() == ".gz" and stream.read(_BLOCK):
                pass


def write_map(path: Path, values: np.ndarray, like: Image) -> None:
    """With a fresh header, which takes nothing from `like` but its geometry. It invents no orientation."""
    image: Any = (nibabel.Nifti1Image if max(values.shape) < 2**15 else nibabel.Nifti2Image)(
        values, None, dtype=values.dtype
    )
    source, header = like.header, image.header
    header.set_zooms((*(*source.get_zooms(), 1, 1)[:3], 1)[: values.ndim])
    if like.is_placed and "sform_code" in source:
        with contextlib.suppress(ValueError, HeaderDataError):  # a broken qform beside the sform in use
            if source["qform_code"]:
                header.set_qform(*source.get_qform(coded=True))
        header.set_sform(*source.get_sform(coded=True))
    elif like.is_placed:
        header.set_sform(like.affine)
    header["xyzt_units"] = int(source["xyzt_units"]) % 8 if "xyzt_units" in source else 0
    if path.suffix != ".gz" or values.ndim > 3:
        nibabel.save(image, path)
        return
    # ISA-L packs a map as tightly as zlib does, in a fifth of the time.
    path.write_bytes(igzip.compress(image.to_bytes(), compresslevel=1, mtime=0))


class Volume(NamedTuple):
    """Values in three dimensions, and their affine if the file states one. `variable` is the one that was chosen, if
    the file has several."""

    values: np.ndarray
    affine: np.ndarray | None
    is_in_template: bool = False
    variable: str | None = None


def displacement(reference: Image, affine: np.ndarray) -> float:
    """How far, in voxels, `affine` puts a corner of the grid from where `reference` has it."""
    corners = np.array([(*corner, 1) for corner in itertools.product(*((0, n - 1) for n in reference.shape))]).T
    return float(abs(np.linalg.pinv(reference.affine) @ (affine - reference.affine) @ corners).max())


def require_same_grid(reference: Image, other: Image) -> None:
    if other.shape != reference.shape:
        raise InputError(f"{other.path} has shape {other.shape}, but {reference.path} has {reference.shape}")
    if (distance := displacement(reference, other.affine)) > TOLERANCE:
        raise InputError(
            f"{other.path} is not in the same place as {reference.path}: their affines differ by up to "
            f"{distance:.3g} voxels"
        )


def reoriented(values: np.ndarray, affine: np.ndarray, reference: Image) -> tuple[np.ndarray, np.ndarray]:
    """The same image and its affine, with the axes in the order and the directions of those of `reference`."""
    turn = orientations.io_orientation(np.linalg.pinv(reference.affine) @ affine)
    if np.isnan(turn).any():
        return values, affine
    return orientations.apply_orientation(values, turn), affine @ orientations.inv_ornt_aff(turn, values.shape)


def resampled(values: np.ndarray, affine: np.ndarray, reference: Image, order: int = 0) -> np.ndarray:
    """On the grid of `reference`, by nearest neighbour or with `order` 1 linearly, and 0 outside the image."""
    from scipy import ndimage  # slow to import

    to_source = np.linalg.pinv(affine)[:3] @ reference.affine
    return ndimage.affine_transform(values, to_source, output_shape=reference.shape, order=order, mode="grid-constant")

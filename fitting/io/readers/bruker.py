"""Bruker ParaVision folders, which are recognised but not read."""

from collections.abc import Sequence
from pathlib import Path

from .base import Found, NoTrain, Wanted, first_bytes

_NAMES = ("acqp", "visu_pars", "2dseq", "fid", "rawdata.job0", "reco")


def select(files: Sequence[Path]) -> list[Path]:
    """By ParaVision's fixed names."""
    headers = ("method", "subject")
    return [path for path in files if path.name in _NAMES or (path.name in headers and first_bytes(path, 2) == b"##")]


def read(files: Sequence[Path], out: Path, wanted: Wanted) -> Found:
    """Always refuses."""
    raise NoTrain(
        f"this is a Bruker ParaVision folder (it has {files[0].name}), which jaxtemper does not read; convert it to "
        "NIfTI with BrkRaw (pip install brkraw) or Bru2Nii, and fit that with --te pointing at the scan's method file"
    )

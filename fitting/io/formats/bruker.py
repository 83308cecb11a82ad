"""Bruker ParaVision folders, which are recognised but not read."""

from collections.abc import Sequence
from pathlib import Path

from ...common.errors import InputError
from .base import Converted, Wanted

_NAMES = ("acqp", "visu_pars", "2dseq", "fid", "rawdata.job0", "reco")


def recognises(path: Path, start: bytes) -> bool:
    """By ParaVision's fixed names."""
    return path.name in _NAMES or (path.name in ("method", "subject") and start.startswith(b"##"))


def convert(files: Sequence[Path], out: Path, wanted: Wanted) -> Converted:
    """Always refuses."""
    raise InputError(
        f"this is a Bruker ParaVision folder (it has {files[0].name}), which jaxtemper does not read; convert it to "
        "NIfTI with BrkRaw (pip install brkraw) or Bru2Nii, and fit that with --te pointing at the scan's method file"
    )

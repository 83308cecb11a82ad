"""From what the user pointed at, in any format, to a scan."""

import contextlib
import os
import re
import tempfile
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

from ..common.errors import InputError
from . import archives, nifti
from .assembly import assemble
from .entry import Entry
from .formats import FORMATS, Wanted
from .formats.base import Format
from .scan import Scan
from .series import NoSeries, find_series

_KNOWN = "NIfTI, DICOM, PAR/REC, .mat, .npy, .npz, a zip of those, or a table (.csv, .tsv, .txt)"


@contextlib.contextmanager
def open_scan(inputs: Sequence[Path], wanted: Wanted) -> Iterator[Scan]:
    """A converted scan's files are in the temporary folder, and last as long as the context."""
    for path in inputs:
        if not path.exists():
            raise InputError(f"{path} does not exist")
    with contextlib.ExitStack() as stack:

        def scratch() -> Path:
            return Path(
                stack.enter_context(tempfile.TemporaryDirectory(prefix="jaxtemper-", ignore_cleanup_errors=True))
            )

        zips = [path for path in inputs if path.suffix.lower() == ".zip" and path.is_file()]
        unpacked = [archives.unpack(path, scratch()) if path in zips else path for path in inputs]
        try:
            scan = _scan(unpacked, wanted, scratch)
            if zips and not scan.origin:
                scan.origin = zips[0].name
            yield scan
        except InputError as error:
            error.args = (_without_scratch(str(error), zips),)
            raise


def _scan(inputs: Sequence[Path], wanted: Wanted, scratch: Callable[[], Path]) -> Scan:
    """NIfTI comes first. A stray image, such as a mask in a folder of DICOM, does not hide what else is there."""
    refusal = InputError(f"{inputs[0]} {'holds' if inputs[0].is_dir() else 'is'} nothing that can be read: {_KNOWN}")
    if any(nifti.stem(file) for path in inputs for file in (path.iterdir() if path.is_dir() else [path])):
        try:
            return _from_nifti(inputs, wanted, takes_variables=False)
        except NoSeries as error:
            refusal = error
    if (inputs[0] / "dataset_description.json").is_file():
        raise InputError(f"{inputs[0]} is a BIDS dataset; use `jaxtemper bids`")
    if not (found := _recognised(inputs, wanted.ignore)):
        raise refusal

    (kind, files), out = found, scratch()
    converted = kind.convert(files, out, wanted)
    images = sorted(out.glob("*.nii"))
    # Some scanners give each echo a series of its own.
    times = [tuple(Entry.beside(image).echo_times) for image in images]
    one_train = wanted.series is None and len(set(times)) == len(times) and _one_series_each(images)
    wanted = wanted._replace(times=converted.times or wanted.times)
    scan = _from_nifti(images if one_train else [out], wanted, takes_variables=converted.times is not None)
    scan.notes += converted.notes
    scan.origin, scan.is_private = converted.origin, converted.is_private
    if converted.is_private:
        scan.origin += f", series {scan.series}" if scan.series else ""
        scan.timing = scan.timing.replace("the sidecars", "the headers")
    else:
        scan.series = None
    return scan


def _one_series_each(images: list[Path]) -> bool:
    entries = [Entry.beside(image) for image in images]
    protocols = {entry.field("SeriesDescription") for entry in entries}
    return len({entry.series_number for entry in entries}) == len(entries) and len(protocols) == 1


def _from_nifti(inputs: Sequence[Path], wanted: Wanted, takes_variables: bool) -> Scan:
    if (wanted.variable or wanted.te_variable) and not takes_variables:
        raise InputError("--variable and --te-variable choose from a .mat or .npz file, and the input is not one")
    name, entries, notes = find_series(inputs, wanted.series, wanted.ignore, wanted.times and len(wanted.times.values))
    try:
        scan = assemble(entries, wanted.times, wanted.te_unit, wanted.volume)
    except InputError as error:
        if not notes:
            raise
        raise InputError(f"{error} ({'; '.join(notes)})") from None
    scan.series = name
    scan.notes += notes
    return scan


def _recognised(inputs: Sequence[Path], ignore: Sequence[Path]) -> tuple[Format, list[Path]] | None:
    """The first format that any of the files has, and those files."""
    others = {path.resolve() for path in ignore}
    files: dict[int, list[Path]] = {}
    for path in _files_under(inputs):
        if path.resolve() not in others and not nifti.stem(path):
            with path.open("rb") as file:
                start = file.read(132)
            for position, kind in enumerate(FORMATS):
                if kind.recognises(path, start):
                    files.setdefault(position, []).append(path)
    return (FORMATS[min(files)], files[min(files)]) if files else None


def _files_under(inputs: Sequence[Path]) -> Iterator[Path]:
    """At any depth, but for hidden ones. A folder that links lead to twice is read once."""
    seen = set()
    for top in inputs:
        if top.is_file():
            yield top
        for folder, children, names in os.walk(top, followlinks=True):
            is_new = Path(folder).resolve() not in seen
            seen.add(Path(folder).resolve())
            children[:] = sorted(child for child in children if is_new and not child.startswith("."))
            paths = (Path(folder, name) for name in sorted(names) if is_new and not name.startswith("."))
            yield from (path for path in paths if path.is_file())


def _without_scratch(message: str, zips: Sequence[Path]) -> str:
    """The temporary folder is gone by the time that the user reads the message."""
    scratch = re.escape(os.path.join(tempfile.gettempdir(), "jaxtemper-")) + r"\w{8}([/\\]\d+\b)?"  # noqa: PTH118
    return re.sub(scratch, lambda _: str(zips[0]) if zips else "the input", re.sub(scratch + r"[/\\]", "", message))

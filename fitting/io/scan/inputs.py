"""From what the user pointed at, in any format, to a scan."""

import contextlib
import dataclasses
import os
import re
import shutil
import tempfile
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

from ...common.messages import InputError
from ...data.protocol import T1_COLUMNS
from ..readers import FORMATS, Found, Wanted, matlab, numpy_arrays
from ..readers.base import NoTrain
from ..readers.description import Description, Part
from ..readers.listing import nifti_files, other_files, unpack
from ..readers.sidecars import describe_file
from ..tables.echo_times import Times
from . import phase
from .assembly import assemble
from .by_protocol import assemble_by_protocol
from .choice import choose_train
from .diffusion import is_diffusion
from .scan import Scan, about_unreadable
from .scratch import PREFIX, remove_abandoned, scratch_folder
from .t1_series import Series, assemble_series, find_series
from .trains import Train, find_trains

_KNOWN = "NIfTI, DICOM, PAR/REC, .mat, .npy, .npz, a zip of those, or a table (.csv, .tsv, .txt, .dat, .dps)"


@contextlib.contextmanager
def open_scan(inputs: Sequence[Path], wanted: Wanted) -> Iterator[Scan]:
    """A converted scan's files are in the temporary folder, and last as long as the context."""
    for path in inputs:
        if not path.exists():
            raise InputError(f"{path} does not exist")
    wanted = wanted._replace(ignore=[*wanted.ignore, *filter(None, [wanted.phase])])
    remove_abandoned()
    with contextlib.ExitStack() as stack:

        def scratch() -> Path:
            return stack.enter_context(scratch_folder())

        zips = [path for path in inputs if path.suffix.lower() == ".zip" and path.is_file()]
        unpacked = [unpack(path, scratch()) if path in zips else path for path in inputs]
        try:
            scan = _scan(unpacked, wanted, scratch)
            # A killed process cleans nothing up, so the patient's files do not wait for the fit.
            for folder in set(unpacked) - set(inputs) if scan.origin else ():
                shutil.rmtree(folder, ignore_errors=True)
            if zips and not scan.origin:
                scan.origin = zips[0].name
            yield scan
        except InputError as error:
            error.args = (_without_scratch(str(error), zips),)
            raise


def _scan(inputs: Sequence[Path], wanted: Wanted, scratch: Callable[[], Path]) -> Scan:
    """The first format that holds a train is fitted, so that a stray file of another does not stop a folder."""
    refusals: list[NoTrain] = []
    unreadable: dict[Path, str] = {}
    by_name = not any(path.is_dir() for path in inputs)
    for read in _readers(inputs, wanted, scratch):
        found = None
        try:
            found = read()
            unreadable |= found.unreadable
            if found.images:
                scan = _assemble(found, wanted, by_name and not found.is_private, scratch)
                scan.unreadable = unreadable
                return scan
        except NoTrain as error:
            refusals.append(error)
        except InputError as error:
            has_axis = found and any(one.times or one.b_file or one.settings.inversion_time for one in found.images)
            if found and not (found.origin or wanted.times or wanted.protocol or has_axis):
                refusals.append(NoTrain(error))  # NIfTI without times may be a stray beside another format
                continue
            earlier = [] if found else map(str, refusals)
            raise InputError("\n".join([*earlier, str(error), *about_unreadable(unreadable)])) from None
    if (inputs[0] / "dataset_description.json").is_file():
        raise InputError(f"{inputs[0]} is a BIDS dataset; use `jaxtemper bids`")
    problems = [*map(str, refusals), *about_unreadable(unreadable)]
    nothing = f"{inputs[0]} {'holds' if inputs[0].is_dir() else 'is'} nothing that can be read: {_KNOWN}"
    raise InputError("\n".join(problems) or nothing)


def _readers(inputs: Sequence[Path], wanted: Wanted, scratch: Callable[[], Path]) -> Iterator[Callable[[], Found]]:
    """One for each format that the input holds."""
    wants_variables = wanted.variable or wanted.te_variable
    if not wants_variables and (images := nifti_files(inputs, wanted.ignore)):
        yield lambda: Found([describe_file(path) for path in images])
    if (inputs[0] / "dataset_description.json").is_file():
        return
    others = other_files(inputs, wanted.ignore)
    if wants_variables and not (matlab.select(others) or numpy_arrays.select(others)):
        raise InputError("--variable and --te-variable choose from a .mat or .npz file, and the input is not one")
    for kind in (matlab, numpy_arrays) if wants_variables else FORMATS:
        if files := kind.select(others):
            yield lambda: kind.read(files, scratch(), wanted)  # noqa: B023  (it is called before the next turn)


def _assemble(found: Found, wanted: Wanted, by_name: bool, scratch: Callable[[], Path]) -> Scan:
    """Group the table of volumes. Echoes come before diffusion, and that before T1, unless the user asks otherwise."""

    def scan_of(images: list[Description], by_protocol: bool = False, for_t1: bool = False) -> Scan:
        if for_t1:
            scan, train = assemble_series(images, wanted, by_name)
        elif by_protocol:
            spare = [one for one in found.images if one not in images and one.part == Part.MAGNITUDE]
            scan, train = assemble_by_protocol(images, wanted, by_name, [one for one in spare if not one.exclusion])
        else:
            scan, train = _echo_train(images, found, wanted, by_name)
        _record_origin(scan, found)
        if wanted.phase:
            phase.add_phase(scan, train, _named_phase(wanted.phase, scan, scratch), wanted, is_named=True)
        elif scan.protocol.names != ("b",):
            phase.offer_phase(scan, train, phase.companions_of(train, by_name and not found.origin), wanted)
        return scan

    if wanted.protocol and not wanted.times:
        return scan_of(found.images, by_protocol=True)
    weighted = [] if wanted.times else list(filter(is_diffusion, found.images))
    # Finding the trains is slow for thousands of echoes, so it waits until there seems to be a scan for T1.
    for_t1 = find_series(_without_echoes(found.images)) if not wanted.times and find_series(found.images) else []
    if not wanted.times and _means_t1(for_t1, found.images, wanted, has_shells=bool(weighted)):
        return scan_of(_without_echoes(found.images), for_t1=True)
    others = [image for image in found.images if image not in weighted]
    names = {name.lstrip("0") for image in weighted for name in (image.series_name, image.stem)}
    is_asked_for = any(name.strip().lstrip("0") in names for name in (wanted.series or "/").split(","))
    if weighted and (wanted.along == "b" or not others or is_asked_for):
        return scan_of(weighted, by_protocol=True)
    if wanted.along == "b" and len(others) == 1 and not others[0].times[1:] and not found.origin and not wanted.times:
        return scan_of(others, by_protocol=True)
    skipped = [f"skipped a diffusion series, which --series {image.series_name} would fit" for image in weighted]
    try:
        scan = scan_of(others)
    except InputError:
        if not weighted or wanted.series or _holds_echoes(others):
            raise
        scan, skipped = scan_of(weighted, by_protocol=True), []
    skipped += [f"skipped a scan for T1 ({one}), which --series {one.name} would fit" for one in for_t1]
    scan.notes += skipped if wanted.series is None else []
    return scan


def _without_echoes(images: list[Description]) -> list[Description]:
    trains = [train for train in find_trains(images)[0] if not train.is_minor]
    echoes = {image for train in trains for group in (train.echoes, *train.companions.values()) for image in group}
    return [image for image in images if image not in echoes]


def _means_t1(found: list[Series], images: list[Description], wanted: Wanted, has_shells: bool) -> bool:
    """Whether the models or --series ask for one of these, or the images hold nothing that comes before it."""
    if wanted.along in (*T1_COLUMNS, "b"):
        return wanted.along != "b"
    if wanted.series:
        names = {name.strip().lstrip("0") for name in wanted.series.split(",")}
        return bool(found and find_series([image for image in images if image.series_name.lstrip("0") in names]))
    trains = find_trains(images)[0] if found else []
    return bool(found) and not has_shells and not _holds_echoes([e for t in trains if not t.is_minor for e in t.echoes])


def _holds_echoes(images: list[Description]) -> bool:
    """Whether they make a train whose times are known. A 4-D image with one time or none is a time series."""
    trains, _ = find_trains(images, join_series=True)
    return any(len({time for echo in train.echoes for time in echo.times}) > 1 for train in trains)


def _record_origin(scan: Scan, found: Found) -> None:
    scan.notes += found.notes
    scan.origin, scan.is_private = found.origin, found.is_private
    if found.is_private:
        scan.origin = f"{scan.origin}, series {scan.series}" if scan.series else scan.origin
    elif found.origin:
        scan.series = None


def _echo_train(images: list[Description], found: Found, wanted: Wanted, by_name: bool) -> tuple[Scan, Train]:
    train, notes = choose_train(images, wanted.series, by_name, wanted.times and len(wanted.times.values))
    try:
        scan = assemble(train, wanted)
    except InputError as error:
        if not (notes or found.notes):
            raise
        raise InputError(f"{error} ({'; '.join([*notes, *found.notes])})") from None
    scan.notes += notes
    if len(train.series) > 1:
        scan.notes.append(f"each echo is a series of its own; series {', '.join(train.series)} were joined")
    return scan, train


def _named_phase(path: Path, scan: Scan, scratch: Callable[[], Path]) -> dict[Part, list[Description]]:
    """It may be in any format that a scan may."""
    inputs = [unpack(path, scratch()) if path.suffix.lower() == ".zip" else path]
    wanted = Wanted(Times(scan.protocol.positions, "s", "the magnitude"), ignore=scan.files, use_phase=True)
    for read in _readers(inputs, wanted, scratch):
        if (found := read()).images:
            if found.origin:  # its files are temporary, so the signals must be kept with the maps
                scan.origin, scan.is_private = scan.origin or scan.grid.path.name, scan.is_private or found.is_private
            is_array = any(image.timing.source == "the magnitude" for image in found.images)
            return phase.named_phase(
                [dataclasses.replace(one, times=()) if is_array else one for one in found.images], path
            )
    raise InputError(f"{path} holds no image that could be the phase")


def _without_scratch(message: str, zips: Sequence[Path]) -> str:
    """The temporary folder is gone by the time that the user reads the message."""
    scratch = re.escape(os.path.join(tempfile.gettempdir(), PREFIX)) + r"\w{8}([/\\]\d+\b)?"  # noqa: PTH118
    return re.sub(scratch, lambda _: str(zips[0]) if zips else "the input", re.sub(scratch + r"[/\\]", "", message))

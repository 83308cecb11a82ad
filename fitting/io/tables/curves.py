"""Decay curves in a table: a time column, and one or more signal columns."""

import functools
import itertools
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ...common.messages import InputError
from ...data.protocol import Protocol
from . import benchtop
from .echo_times import Times, is_time_heading, nearest_unit, stated_unit
from .parser import MISSING, Table, parse_table
from .protocols import is_b_heading, standard_name
from .text import read_table_text

_SUFFIXES = (".csv", ".tsv", ".txt", ".dat", ".dps", ".1d")

_COUNTERS = {"", "#", "n", "no", "no.", "nr", "i", "index", "counter", "echo", "point", "row", "unnamed: 0"}


class Curves(NamedTuple):
    """`notes` say what was decided about the columns, and `warnings` what is doubtful."""

    times: Times
    time_heading: str
    names: list[str]
    signals: Float[np.ndarray, "curves echoes"]
    notes: list[str]
    warnings: list[str]


class _Table(NamedTuple):
    """The columns that hold numbers, by their position. Without headings, their names are empty."""

    names: dict[int, str]
    columns: dict[int, np.ndarray]
    time: int
    unit: str | None


def table_among(inputs: Sequence[Path]) -> Path | None:
    """The input, if it is one table, or the data of a Spinsolve experiment's folder."""
    if len(inputs) != 1:
        return None
    if (inputs[0] / "acqu.par").is_file():
        return next((path for name in ("data.1d", "data.csv") if (path := inputs[0] / name).is_file()), None)
    return inputs[0] if inputs[0].suffix.lower() in _SUFFIXES and not inputs[0].is_dir() else None


def read_curves(path: Path, use_phase: bool = False) -> Curves:
    """A missing value becomes NaN, which flags that curve alone. Columns without any number are ignored. With
    `use_phase`, the curves are complex: each is a real and an imaginary column, or a magnitude and a phase."""
    notes: list[str] = []
    warnings: list[str] = []
    if path.suffix.lower() == ".1d":
        times, values = benchtop.read_prospa(path)
        table = _Table({0: "time", 1: "real", 2: "imaginary"}, {0: times, 1: values.real, 2: values.imag}, 0, None)
    else:
        table = _read_table(path, notes)
    labels = {i: name or f"column {i + 1}" for i, name in table.names.items()}
    signals = {i: column for i, column in table.columns.items() if i != table.time}
    if not signals:
        raise InputError(f"{path} has no signal column beside its times")

    if use_phase:
        signals = _complex_curves(path, table, notes)
    for real, imaginary in () if use_phase else _complex_pairs(path, table).items():
        signal = signals[real] + 1j * signals.pop(imaginary)
        turned, angle = benchtop.phased(signal)
        signals[real], both = turned.real, f"{labels[real]} and {labels[imaginary]}"
        notes.append(f"{both} are one complex curve; its real part is fitted, phased by {np.degrees(angle):.1f}°")
        if not benchtop.has_one_phase(signal):
            warnings.append(
                f"the phase of {both} changes with time, as off resonance, so the real part is distorted; "
                "add --use-phase"
            )
    times = table.columns[table.time]
    unit = table.unit or benchtop.spinsolve_unit(path, times)
    names, values = [labels[i] for i in signals], np.array(list(signals.values()))
    return Curves(Times(times, unit, str(path)), labels[table.time], names, values, notes, warnings)


def without_settings(curves: Curves, protocol: Protocol) -> Curves:
    """For a table whose rows a protocol describes: the columns that repeat its settings are no curves."""
    first, source = curves.times.values, curves.times.source
    if len(first) != len(protocol):
        raise InputError(f"{source} has {len(first)} rows, but the protocol has {len(protocol)}; it needs one for each")
    # The first column may be in another unit, or may count the rows.
    settings = [protocol[name] for name in protocol] + [np.arange(len(first)), 1 + np.arange(len(first))]
    if not any(_are_proportional(first, one) for one in settings):
        raise InputError(f"the first column of {source} must repeat a column of the protocol, or count the rows")
    repeated = (protocol.get(standard_name(name) or name) for name in curves.names)
    kept = [i for i, one in enumerate(repeated) if one is None or not _are_proportional(curves.signals[i], one)]
    if not kept:
        raise InputError(f"{source} has no signal column beside the protocol's settings")
    return curves._replace(names=[curves.names[i] for i in kept], signals=curves.signals[kept])


def _are_proportional(one: np.ndarray, other: np.ndarray) -> bool:
    return np.allclose(one * abs(other).max(), other * abs(one).max(), rtol=0.01, atol=0)


def _complex_curves(path: Path, table: _Table, notes: list[str]) -> dict[int, np.ndarray]:
    columns = {i: column for i, column in table.columns.items() if i != table.time}
    pairs = _complex_pairs(path, table) or (
        {} if any(table.names.values()) or len(columns) != 2 else {min(columns): max(columns)}
    )
    curves = {real: columns.pop(real) + 1j * columns.pop(imaginary) for real, imaginary in pairs.items()}
    for before, i in itertools.pairwise(list(columns)):
        if re.search(r"(?<![a-z])(phase|angle|phi)", table.names[i], re.IGNORECASE) and before in columns:
            is_in_degrees = re.search(r"deg|°", table.names[i], re.IGNORECASE) or (
                "rad" not in table.names[i].lower() and np.nanmax(abs(columns[i])) > 2.01 * np.pi
            )
            notes.append(
                f"{table.names[i]} is the phase of {table.names[before]}, in "
                + ("degrees" if is_in_degrees else "radians")
            )
            curves[before] = columns.pop(before) * np.exp(1j * columns.pop(i) * (np.pi / 180 if is_in_degrees else 1))
    if columns:
        lone = table.names[next(iter(columns))] or f"column {next(iter(columns)) + 1}"
        raise InputError(
            f"--use-phase needs each curve's phase, and {lone} of {path} has none; head two columns real and "
            "imaginary, or follow each magnitude with a column headed phase"
        )
    return dict(sorted(curves.items()))


def _read_table(path: Path, notes: list[str]) -> _Table:
    text, unit = benchtop.geospec_data(read_table_text(path), path)
    table = parse_table(text, path, lambda heading: is_time_heading(heading) or is_b_heading(heading))
    names = table.numeric_columns()
    if len(used := list(names)) < 2:
        raise InputError(f"{path} has no rows of numbers with a time and at least one signal")
    named = next((place for place, name in enumerate(names.values()) if is_time_heading(name)), None)
    named = _place_of_b(table, names) if named is None else named
    time, is_minispec = used[named or 0], path.suffix.lower() == ".dps"
    # b-values have their own rule for thousands.
    others = [i for i in used if i != time or not is_b_heading(names[time])]
    column = functools.partial(table.reader(others), gaps=("", *MISSING))
    if named is None and len(table.lines) > 2 and not stated_unit(names[time], path):
        is_known = len(used) > 2 and (is_minispec or names[time].lower() in _COUNTERS - {""})
        if _is_counter(column(used[0]), column(used[1]), is_known):
            time = used[1]
            notes.append("the first column counts the points, so the times are taken from the second")
    kept = [i for i in used if i > time or (named and i < time and names[i].lower() not in _COUNTERS)]
    positions = table.reader([time], are_large=True)(time) if is_b_heading(names[time]) else column(time, gaps=())
    columns = {time: positions} | {i: column(i) for i in kept}

    if [names[i].lower() for i in (time, *kept)][:3] == ["x", "y", "real"]:
        if np.ptp(columns.pop(kept[0])):
            raise InputError(f"{path} is a two-dimensional test, since its Y varies; export one curve at a time")
        unit = unit or "ms"
    stated = nearest_unit(table.about(time), path)
    return _Table(names, columns, time, stated or unit or ("ms" if is_minispec else None))


def _place_of_b(table: Table, names: dict[int, str]) -> int | None:
    """Among the columns of numbers. Curves may be called a, b and c, but then the first column rises."""
    used = list(names)
    place = next((place for place, name in enumerate(names.values()) if is_b_heading(name)), None)
    if not place or len(names[used[place]]) > 1 or names[used[0]].lower() in _COUNTERS:
        return place
    first = table.reader(used[:1])(used[0], gaps=("", *MISSING))
    first = first[np.isfinite(first)]
    return place if first[-1] < first[0] else None


def _is_counter(first: np.ndarray, second: np.ndarray, is_known: bool) -> bool:
    """Whether the first column counts the rows, and the second holds the times.

    Times of 1, 2, 3 ms beside a rising signal look the same. So unless the format `is_known` to have a counter, the
    second column must be spaced as times are: evenly or ever wider, whereas a recovery slows down.
    """
    filled = np.isfinite(first + second)
    first, second = first[filled], second[filled]
    counts = np.diff(first)
    if len(first) < 3 or not ((counts >= 1).all() and np.median(counts) == 1 and (first == first.round()).all()):
        return False
    if not ((np.diff(second) >= 0).all() and second[0] >= 0 and second[-1] > second[0]):
        return False
    chord = np.interp(first, first[[0, -1]], second[[0, -1]])
    return is_known or bool((second - chord).max() < 0.02 * np.ptp(second))


def _complex_pairs(path: Path, table: _Table) -> dict[int, int]:
    """The columns of the real parts, each with that of its imaginary part. Without headings, the values must tell."""
    columns = {i: column for i, column in table.columns.items() if i != table.time}
    if any(table.names.values()) or len(columns) != 2:
        return benchtop.named_pairs({i: table.names[i] for i in columns})
    (i, real), (j, imaginary) = columns.items()
    is_from_an_instrument = path.suffix.lower() in (".dat", ".dps") or path.with_name("acqu.par").is_file()
    return {i: j} if benchtop.is_one_curve(real, imaginary, is_from_an_instrument) else {}

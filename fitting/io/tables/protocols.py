"""Protocols in files: a list of b-values, a table with a column for each setting, or a Camino scheme."""

import math
import os
import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from jaxtyping import Float

from ...common.messages import InputError
from ...data.protocol import COLUMNS, Protocol
from .echo_times import SECONDS, bruker_values, nearest_unit
from .parser import Table, parse_list, parse_table
from .text import read_table_text

# The ways in which a heading may begin, and so name each of `COLUMNS`.
_SPELLINGS = {
    "te": r"te|echo.?times?",
    "ti": r"ti|inversion.?times?",
    "tr": r"tr|repetition.?times?(?:.?excitation)?",
    "diffusion_time": r"diffusion.?times?",
    "flip": r"flip(?:.?angles?)?|fa",
    "b": r"b(?:[\s_-]*val(?:ue)?s?)?",
}
# For the columns that are not times: what brings each other unit, written without punctuation, to the usual one.
_FACTORS = {
    "flip": {"": 1, "deg": 1, "degree": 1, "degrees": 1, "rad": 180 / math.pi, "radians": 180 / math.pi},
    "b": {"": 1, "smm2": 1, "spermm2": 1, "sm2": 1e-6, "sperm2": 1e-6, "msum2": 1e3, "msμm2": 1e3, "scm2": 1e-2},
}
# The proton's gyromagnetic ratio, in rad/s/T.
_GAMMA = 2.6752218708e8


def is_b_heading(text: str) -> bool:
    """Such as "b", "bval" or "b-value (s/mm²)"."""
    return bool(re.match(rf"\W*(?:{_SPELLINGS['b']})(?![a-z0-9])", text, re.IGNORECASE))


def read_b_values(given: str | Path) -> Protocol:
    """From a file, or from a list typed on the command line."""
    if os.path.exists(given):  # noqa: PTH110  (Path.exists raises for a list too long to be a name)
        return checked_protocol({"b": parse_b_values(read_table_text(Path(given)), given)}, given)
    if not re.fullmatch(r"[\d\s,;.eE+-]+", str(given)):
        raise InputError(f"{given} does not exist, and is not a list of b-values")
    return checked_protocol({"b": parse_b_values(str(given), "the list of b-values")}, "the list")


def parse_b_values(text: str, source: object) -> Float[np.ndarray, " volumes"]:
    """As they are written: in a list, in a table of gradients, or in Bruker's method file."""
    if effective := bruker_values(text, source, ["PVM_DwEffBval"]):
        return np.array(effective)
    table = parse_list(text, source, is_b_heading)
    if not table.lines:
        raise InputError(f"{source} holds no b-values")
    values, rows = table.reader([0], are_large=True)(0), _in_rows(table)
    if rows is not None and (gradients := _gradients(rows)):
        return gradients[0]
    if 1 < len({line.number for line in table.lines}) < len(values) and (values.min() < 0 or values.max() <= 1):
        raise InputError(f"{source} looks like gradient directions; give the b-values, as one row or one column")
    return values


def read_directions(path: Path, volumes: int) -> Float[np.ndarray, "volumes 3"] | None:
    """Those that go with a file of b-values: in the .bvec beside it, or in the file itself."""
    beside = path.with_name(re.sub(r"bval(s?)(\.txt)?$", r"bvec\1\2", path.name))
    if beside == path or not beside.is_file():
        text = read_table_text(path)
        rows = None if text.startswith("##") else _in_rows(parse_list(text, path, is_b_heading))
        gradients = None if rows is None else _gradients(rows)
        return gradients[1] if gradients and len(gradients[1]) == volumes else None
    rows = _in_rows(parse_list(read_table_text(beside), beside, lambda _: False), gaps=("nan",))
    if rows is None or rows.shape not in ((3, volumes), (volumes, 3)):
        raise InputError(f"{beside.name} does not hold three numbers for each of the {volumes} volumes")
    return np.nan_to_num(rows.T if len(rows) == 3 else rows)


def _in_rows(table: Table, gaps: Sequence[str] = ()) -> Float[np.ndarray, "lines cells"] | None:
    """A list's numbers as they were laid out, if every line has as many."""
    widths = Counter(line.number for line in table.lines)
    return table.reader([0], True)(0, gaps).reshape(len(widths), -1) if len(set(widths.values())) == 1 else None


def _gradients(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """The b-values and directions of a table with a row for each volume. MRtrix puts b last, and DSI Studio first."""
    if len(rows) > 1 and rows.shape[1] == 4:
        for b, directions in ((rows[:, 3], rows[:, :3]), (rows[:, 0], rows[:, 1:])):
            if 0 < abs(directions).max() < 2 < b.max():
                return b, directions
    return None


def read_protocol(path: Path) -> Protocol:
    """A table with a heading and a row for each volume, or a Camino scheme."""
    if not path.is_file():
        raise InputError(f"the protocol {path} does not exist")
    table = parse_table(read_table_text(path), path, standard_name)
    if not table.headings and standard_name(path.stem) and len(table.numeric_columns()) == 1:
        table = table._replace(headings=[path.stem])  # such as ti_ms.txt
    if path.suffix.lower() == ".scheme" or any("VERSION:" in title for title in (*table.titles, *table.headings)):
        return checked_protocol(_from_scheme(table._replace(headings=[])), path)
    headings, columns = table.numeric_columns(), {}
    if not headings:
        raise InputError(f"{path} has no rows of numbers")
    if not table.headings:
        raise InputError(f"{path} needs a row of headings above its numbers, such as {', '.join(COLUMNS)}")
    # A standard column that holds only text is a fault, and not a remark.
    headings |= {i: heading for i, heading in enumerate(table.headings) if standard_name(heading)}
    read = table.reader(i for i in headings if standard_name(headings[i]) != "b")
    for i, heading in sorted(headings.items()):
        name = standard_name(heading) or re.sub(r"\s*[(\[].*", "", heading).strip("# ")
        if name in columns:
            raise InputError(f"{path} has two columns for {name}")
        if name:  # a column without a heading counts the rows
            values = table.reader([i], are_large=True)(i) if name == "b" else read(i)
            columns[name] = _in_usual_unit(values, name, table.about(i)[: 1 + bool(table.units)], table)
    protocol = checked_protocol(columns, path)
    for doubt in protocol.doubts():
        raise InputError(f"{path}: {doubt}, unless its heading gives another unit, such as (ms)")
    return protocol


def standard_name(heading: str) -> str | None:
    """A unit may follow the name, in brackets or after a word break."""
    unit = r"\s*[(\[].*|[\s_,/]+(in )?([muµμ]?s(ec\w*)?|m\w*seconds?|min|deg\w*|rad\w*|m?s(/|_?per).*)|\s*°|"
    return next(
        (name for name, spelt in _SPELLINGS.items() if re.fullmatch(rf"\W*({spelt})({unit})", heading, re.I)), None
    )


def _in_usual_unit(values: np.ndarray, name: str, texts: list[str], table: Table) -> np.ndarray:
    """`texts` are the column's heading, and its entry in any row of units."""
    if name not in COLUMNS:
        return values
    texts = [re.sub(rf"^\W*({_SPELLINGS[name]})([\s_]in )?", "", texts[0], flags=re.IGNORECASE), *texts[1:]]
    stated = next(filter(None, (re.sub(r"[\W_]", "", text).lower() for text in texts)), "")
    if name in _FACTORS and stated in _FACTORS[name]:
        return values * _FACTORS[name][stated]
    unit = name not in _FACTORS and nearest_unit([f"({stated})"] if stated else table.titles, table.source)
    if stated and not unit:
        raise InputError(f"{table.source} gives {name} in {stated}, which is not a unit that is known for it")
    return values / round(1 / SECONDS[unit or "s"])


def _from_scheme(table: Table) -> dict[str, np.ndarray]:
    """In SI units, each row is a direction, and then either b, or the gradient's strength, Δ, δ and the echo time."""
    columns = table.numeric_columns()
    if len(columns) not in (4, 7):
        raise InputError(f"{table.source} has {len(columns)} columns, but a Camino scheme has 7, or 4 with b-values")
    values = list(map(table.reader(columns), columns))[3:]
    if len(values) == 1:
        return {"b": values[0] / 1e6}
    strength, separation, duration, te = values
    time = separation - duration / 3
    b = (_GAMMA * strength * duration) ** 2 * time / 1e6
    # Without a gradient there is no diffusion time, and schemes write 0. Any time will do, so one in use is taken.
    time = np.where((time == 0) & (b == 0), time[b > 0].min() if b.any() else 0, time)
    return {"b": b, "diffusion_time": time, "te": te}


def checked_protocol(columns: dict[str, np.ndarray], source: object) -> Protocol:
    """A fault is reported with its source."""
    try:
        return Protocol.of(columns)
    except InputError as error:
        raise InputError(f"{source}: {error}") from None

"""b-values: finding the file that holds them, and reading it."""

import os
import re
from pathlib import Path

import numpy as np
from jaxtyping import Float

from ...axes import BValues
from ...common.messages import InputError
from .. import nifti
from .text import Numbers, clean, is_number, read_table_text

_SUFFIXES = (".bval", ".bvals", ".BVAL")
# Comments, quotes and brackets. A spreadsheet's error, such as #N/A, is no comment.
_NOT_DATA = re.compile(r'#(?![A-Z]+[/!?]).*|["\[\]]')
_HEADING = re.compile(r"\W*b(?:[\s_-]*val(?:ue)?s?)?(?![a-z0-9])", re.IGNORECASE)


def beside(image: Path) -> Path | None:
    """The file of the image's name, or the `bvals` that FSL keeps beside its `data`."""
    stem = nifti.stem(image) or image.stem
    names = [stem + suffix for suffix in _SUFFIXES] + ["bvals"] * (stem == "data")
    return next((path for name in names if (path := image.with_name(name)).is_file()), None)


def is_heading(text: str) -> bool:
    """Such as "b", "bval" or "b-value (s/mm²)"."""
    return bool(_HEADING.match(text))


def read_b_values(given: str | Path) -> Float[np.ndarray, " volumes"]:
    """From a file, as a row or a column, or from a list typed on the command line. Their unit is checked."""
    if os.path.exists(given):  # noqa: PTH110  (Path.exists raises for a list too long to be a name)
        values = parse(read_table_text(Path(given)), given)
    elif re.fullmatch(r"[\d\s,;.eE+-]+", str(given)):
        values, given = parse(str(given), "the list of b-values"), "the list"
    else:
        raise InputError(f"{given} does not exist, and is not a list of b-values")
    try:
        return np.array(BValues.checked(values).positions)
    except InputError as error:
        raise InputError(f"{given}: {error}") from None


def parse(text: str, source: object) -> Float[np.ndarray, " volumes"]:
    """Comments after #, quotes, brackets and a heading that names b are passed over."""
    bare = (clean(_NOT_DATA.sub(" ", line)) for line in text.split("\n"))
    lines = list(enumerate(bare, 1))
    lines = [(number, line) for number, line in lines if line.strip(",;| \t") and not line.startswith("sep=")]
    if lines and is_heading(lines[0][1]):
        lines[0] = lines[0][0], re.sub(r"^(?:mm\^?-?2|\D)*", "", lines[0][1], flags=re.IGNORECASE)
    # A comma belongs to the numbers if something else stands between them.
    tokens = [token for _, line in lines for token in re.split(r"[\s;|]+", line) if token]
    separators = r"[\s;|]+" if len(tokens) > 1 and all(map(is_number, tokens)) else r"[\s;|,]+"
    if has_semicolons := any(";" in line for _, line in lines):  # a space may then group thousands
        separators = r"\s*;\s*"
    if gap := next((number for number, line in lines if re.search(r"\d\s*([,;])\s*\1\s*\d", line)), None):
        raise InputError(f"{source}, line {gap}: a b-value is missing between two separators")
    rows = [(number, cells) for number, line in lines if (cells := list(filter(None, re.split(separators, line))))]
    if not rows:
        raise InputError(f"{source} holds no b-values")
    # One comma before three digits groups thousands, since no b-value is given to a thousandth.
    rows = [(n, [re.sub(r"^([1-9]\d?),(\d{3})$", r"\1\2", cell) for cell in cells]) for n, cells in rows]
    number = Numbers((cell for _, cells in rows for cell in cells), source, continental=has_semicolons)
    values = np.array([number(cell, line) for line, cells in rows for cell in cells])
    widths = {len(cells) for _, cells in rows}
    if len(rows) > 1 and min(widths) > 1 and len(widths) == 1 and (values.min() < 0 or values.max() <= 1):
        raise InputError(f"{source} looks like gradient directions; give the b-values, as one row or one column")
    return values

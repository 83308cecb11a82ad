"""The options that `fit` and `bids` share."""

from pathlib import Path
from typing import NamedTuple

from ..execution.resources import Resources
from ..io.readers import Wanted
from ..planning.choices import Choices


class FitOptions(NamedTuple):
    """How to read, what to fit and on which hardware. `files` are those that the options name."""

    wanted: Wanted
    choices: Choices
    resources: Resources
    files: list[Path]
    report: bool
    overwrite: bool

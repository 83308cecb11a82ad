"""Plots and the HTML report."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..common.arrays import moduli
from ..results import FitResult
from .curves import curves_figure
from .methods import methods_paragraph
from .page import Contents, choose_examples, write_report
from .view import View

__all__ = ["Contents", "View", "choose_examples", "methods_paragraph", "plot_voxel", "write_report"]


def plot_voxel(result: FitResult, signals: ArrayLike, index: Any = ()) -> Any:
    """A Matplotlib figure of the voxel at `index`: its data, each model's curve, and their residuals.

    Args:
        result: from `fit` or `load`.
        signals: the array that was fitted.
        index: the voxel, such as (20, 30, 0).
    """
    signal = np.asarray(signals)[index]
    return curves_figure(result, [(index, f"voxel {index}", signal if result.uses_phase else moduli(signal))])

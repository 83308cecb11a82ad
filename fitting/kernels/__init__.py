"""The two routes to E_α(−k t^α), and one to E_α(−x), each laid out for batches of voxels."""

from .base import ClosedForm, Kernel, Solver
from .contour import Contour, RealContour
from .stepped import Stepped

SOLVERS: dict[str, type[Kernel]] = {"contour": Contour, "soe": Stepped}

__all__ = ["SOLVERS", "ClosedForm", "Contour", "Kernel", "RealContour", "Solver", "Stepped"]

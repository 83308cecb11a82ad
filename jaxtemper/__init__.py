"""A differentiable solver for tempered Caputo equations, and the problems it was built for."""

from .adaptive import Adaptive
from .caputo import graded_mesh
from .checks import PrecisionWarning
from .integrate import solve
from .methods import L1, WSGL, FastL1, FastTrapezoid, Method
from .newton import Newton
from .problems import Bloch, Diffusion, Layer, Layered
from .sampled import tempered_derivative, tempered_integral
from .solution import Solution, SolveError, Status
from .special import mittag_leffler
from .terms import Diagonal, Linear, LinearTerm, Semilinear, Tridiagonal

__version__ = "0.4.0"

__all__ = [
    "L1",
    "WSGL",
    "Adaptive",
    "Bloch",
    "Diagonal",
    "Diffusion",
    "FastL1",
    "FastTrapezoid",
    "Layer",
    "Layered",
    "Linear",
    "LinearTerm",
    "Method",
    "Newton",
    "PrecisionWarning",
    "Semilinear",
    "Solution",
    "SolveError",
    "Status",
    "Tridiagonal",
    "graded_mesh",
    "mittag_leffler",
    "solve",
    "tempered_derivative",
    "tempered_integral",
]

"""Tables 1–6. `printed.csv` holds each entry's settings and the error that the paper prints for it.

The text and the numbers disagree in two places, and the numbers are followed: Tables 1–4 hold the largest error over
the mesh, not the error at t = 1, and Tables 5 and 6 were computed with D = 1, not 2.
"""

import csv
from importlib import resources
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array

import jaxtemper as jt

_RHO = 0.5


class Entry(NamedTuple):
    table: int
    method: str
    alpha: float
    steps: int
    cells: int | None
    grading: float
    corrections: int | None
    printed: float

    @property
    def is_long(self) -> bool:
        return self.method == "l1" and self.table == 6 and self.steps > 30_000


def entries() -> list[Entry]:
    _, *rows = csv.reader(resources.files(__package__).joinpath("printed.csv").read_text().splitlines())
    kinds = (int, str, float, int, int, float, int, float)
    return [Entry._make(kind(cell) if cell else None for kind, cell in zip(kinds, row, strict=True)) for row in rows]


def error(entry: Entry) -> float:
    alpha, ts = entry.alpha, jt.graded_mesh(1.0, entry.steps, entry.grading)
    method = {"l1": jt.L1(), "fast_l1": jt.FastL1(1e-9), "wsgl": jt.WSGL(entry.corrections or 0)}[entry.method]
    if entry.cells:
        problem = jt.Diffusion(alpha, _RHO, diffusivity=1.0, length=np.pi, initial=jnp.sin)
        exact = np.exp(-_RHO) * jt.mittag_leffler(-1.0, alpha) * np.sin(problem.grid(entry.cells))
        return float(abs(problem.solve(ts, entry.cells, method=method, save_at=1.0).us[0] - exact).max())

    times = np.asarray(ts)
    if entry.table <= 2:
        term, undamped = jt.Diagonal(-2.0), jt.mittag_leffler(-2 * times**alpha, alpha)
    else:
        term, undamped = (
            jt.Diagonal(0.0, forcing=_derivative_of_powers),
            jnp.asarray(times[:, None] ** (np.arange(9) * alpha)).sum(1),
        )
    solution = jt.solve(term, 1.0, ts, alpha=alpha, rho=_RHO, args=jnp.asarray(alpha), method=method)
    return float(abs(np.asarray(solution.us) - np.exp(-_RHO * times) * np.asarray(undamped)).max())


def _derivative_of_powers(t: Array, alpha: Array) -> Array:
    """The tempered derivative of e^(−ρt) Σ t^kα, for k = 0 … 8."""
    powers = alpha * jnp.arange(1.0, 9.0)
    return jnp.exp(-_RHO * t) * jnp.sum(
        jnp.exp(gammaln(powers + 1) - gammaln(powers + 1 - alpha)) * t ** (powers - alpha)
    )

"""`fit`: arrays in, arrays out."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import optax
from numpy.typing import ArrayLike

from .bounds import Range
from .errors import FitWarning, InputError
from .execution import Resources, fit_in_chunks
from .plan import Plan
from .results import FitResult


def fit(
    signals: ArrayLike,
    te: ArrayLike,
    models: Sequence[str] | None = None,
    *,
    solver: str = "contour",
    optimizer: str | optax.GradientTransformation = "lm",
    procedure: str = "global",
    bounds: Mapping[str, Range] | None = None,
    fix: Mapping[str, float] | None = None,
    sigma: float | None = None,
    attribute: bool = False,
    cross_validate: bool = False,
    device: str | Sequence[Any] = "auto",
    workers: int | None = None,
    scheduler: str | None = None,
    chunk_size: int | None = None,
    progress: bool = False,
) -> FitResult:
    """Fit every voxel on its own, in float64 whatever JAX's setting.

    Args:
        signals: magnitudes of shape (..., echoes). Of complex values, the modulus is fitted.
        te: echo times, in seconds.
        models: any of "mono", "fractional" and "tempered". By default, all that have enough echoes.
        solver: "contour" (Laplace inversion) or "soe" (the fast L1 scan).
        optimizer: "lm", "adam", "lbfgs" or any optax transformation.
        procedure: "global", or "paper" for the single start and narrow bounds of the paper's section 3.3.
        bounds: such as `{"alpha": (0.5, 1)}`. None leaves a side at its default.
        fix: such as `{"C": 0}`.
        sigma: the noise level in each channel, which makes the fit Rician. C is then 0 unless it is bounded.
        attribute: also fit "tempered_rho0" and "tempered_omega0", to show which parameter brought the gain.
        cross_validate: add `loo_mse`, the error in predicting each echo from the others. It costs one fit an echo.
        device: "auto", "cpu", "gpu", or a list of JAX devices.
        workers: threads; by default, one for each core that the process may use.
        scheduler: the address of a Dask scheduler, to use its workers instead.
        chunk_size: voxels in a unit of work. It does not affect the results.
        progress: show a bar, if the output is a terminal.
    """
    choices: dict[str, Any] = dict(solver=solver, optimizer=optimizer, procedure=procedure, bounds=bounds, fix=fix)
    plan = Plan.checked(te, models, sigma=sigma, attribute=attribute, cross_validate=cross_validate, **choices)
    data = np.asarray(signals)
    if data.dtype.kind not in "iufc":
        raise InputError(f"signals must be numbers; got {data.dtype}")
    if data.shape[-1:] != (len(plan.te),):
        raise InputError(
            f"there are {len(plan.te)} echo times, so signals needs that last axis; got shape {data.shape}"
        )
    if min(plan.te) > 1:
        warnings.warn(f"the first echo is at {min(plan.te):g} s; te must be in seconds", FitWarning, stacklevel=2)
    for note in plan.notes:
        warnings.warn(note, FitWarning, stacklevel=2)

    rows = (abs(data) if np.iscomplexobj(data) else data).reshape(-1, len(plan.te))
    maps = fit_in_chunks(plan, rows, Resources(device, workers, scheduler, chunk_size), np.float64, progress=progress)
    return FitResult({name: values.reshape(data.shape[:-1]) for name, values in maps.items()}, plan.te, sigma)

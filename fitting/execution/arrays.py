"""`fit`: arrays in, arrays out."""

import inspect
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..axes import Axis, EchoTimes
from ..axes.b_values import find_shells
from ..common.arrays import moduli
from ..common.keywords import filled_from, takes_fields_of
from ..common.messages import FitWarning, InputError
from ..models import ModelClass
from ..noise.repeats import has_a_floor, repeats_in
from ..planning.choices import Choices
from ..planning.plan import Plan
from ..results import FitResult
from .passes import fit_voxels
from .resources import Resources


@takes_fields_of(Choices, Resources)
def fit(
    signals: ArrayLike,
    te: ArrayLike | None = None,
    models: Sequence[str | ModelClass] | None = None,
    *,
    b: ArrayLike | None = None,
    max_b: float | None = None,
    progress: bool = False,
    **options: Any,
) -> FitResult:
    """Fit every voxel. The results are float64, whatever JAX's setting.

    Args:
        signals: magnitudes of shape (..., echoes), or (..., volumes) with `b`. Of complex values, the modulus is
            fitted, unless `use_phase`.
        te: echo times, in seconds.
        models: names from `MODELS` or `DIFFUSION_MODELS`, models made with `model`, or "FILE.py:NAME". By default,
            those of "mono", "fractional" and "tempered" that have enough echoes, or of "adc", "qdi" and "ctrw".
        b: in place of `te`, each volume's b-value in s/mm². The volumes of each shell are averaged.
        max_b: leave out the shells above this b-value.
        progress: show a bar, if the output is a terminal.
        solver: "contour" (Laplace inversion) or "soe" (the fast L1 scan).
        optimizer: "lm", "adam", "lbfgs" or any optax transformation.
        procedure: "global", or "paper" for the single start and narrow bounds of the paper's section 3.3.
        bounds: such as `{"alpha": (0.5, 1)}`. None leaves a side at its default. By default, C is small unless
            the curve has levelled off; `{"C": (0, np.inf)}` frees it.
        fix: such as `{"C": 0}`. It also sets a model's constants.
        sigma: the noise level in each channel, which makes the fit Rician. C is then 0 unless it is bounded.
        channels: with `sigma`, the number of coils of which the magnitudes are the root sum of squares.
        clipped_at: samples from this value up are left out. "auto" looks for a ceiling in `signals`; None keeps all.
        attribute: also fit "tempered_rho0" and "tempered_omega0", to show which parameter brought the gain.
        cross_validate: add `loo_mse`, the error in predicting each echo from the others. It costs one fit an echo.
        posterior: add each model's posterior and probability, and the `noise` and `misfit` maps.
        prior: "image" learns one from these voxels. "flat" is uniform within the bounds, in the logarithm for times.
        noise_level: for a posterior, the standard deviation of normal noise: one number, or one for each voxel. By
            default it is estimated from all the voxels together. The posterior of diffusion magnitudes is instead
            Rician by default, with `sigma` estimated from the repeated volumes at b = 0.
        use_phase: fit complex `signals` as A0 e^(iφ) e^(2πi f t) · decay, with no C. Every model gains the parameters
            "frequency" (f, in Hz) and "phase" (φ, in radians), and ω gains a sign.
        phase_planes: with `use_phase`, take `signals` for an image of up to three axes, and take out the phase that the
            scanner added to each echo, as the command does.
        device: "auto", "cpu", "gpu", or a list of JAX devices.
        workers: threads; by default, one for each core that the process may use.
        scheduler: the address of a Dask scheduler, to use its workers instead.
        chunk_size: voxels in a unit of work. It does not affect the results.
    """
    for name in options.keys() - inspect.signature(fit).parameters.keys():
        raise TypeError(f"fit() got an unexpected keyword argument {name!r}")
    if (te is None) == (b is None):
        raise InputError("give the echo times as te, or the b-values as b, but not both")
    if max_b is not None and b is None:
        raise InputError("max_b chooses among b-values; give those as b")
    shells = None if b is None else find_shells(b, max_b)
    axis = shells.axis if shells else EchoTimes.checked(np.asarray(te))
    plan = Plan.checked(axis, filled_from(Choices, options | {"models": models}))
    if plan.choices.channels > 1 and plan.choices.sigma is None:
        raise InputError("channels describes the noise of a Rician fit; give sigma too")
    data = np.asarray(signals)
    if data.dtype.kind not in "iufc":
        raise InputError(f"signals must be numbers; got {data.dtype}")
    if plan.choices.use_phase and not np.iscomplexobj(data):
        raise InputError("use_phase needs complex signals, such as magnitude * np.exp(1j * phase); these are real")
    require_sample_axis(data.shape, len(axis) if b is None else np.size(b), axis)
    if np.shape(options.get("noise_level", 1)) not in ((), data.shape[:-1]):
        raise InputError(f"noise_level must be one number, or have the voxels' shape {data.shape[:-1]}")

    rows, repeats = (data if plan.choices.use_phase else moduli(data)).reshape(-1, data.shape[-1]), None
    if shells:
        repeats = repeats_in(rows[:, list(shells.unweighted)]) if shells.unweighted and len(rows) else None
        is_magnitude, rows = len(rows) and has_a_floor(rows[:, list(shells.volumes[-1])]), shells.means(rows)
        plan = plan.with_floor_from(rows, repeats) if is_magnitude else plan
    for note in (*plan.axis.doubts(), *plan.notes):
        warnings.warn(note, FitWarning, stacklevel=2)
    plan = plan.for_signals(rows)
    if plan.ceilings and plan.choices.clipped_at == "auto":
        message = f"samples at {min(plan.ceilings):g} look clipped, and are left out; clipped_at=None would fit them"
        warnings.warn(message, FitWarning, stacklevel=2)
    places = None
    if plan.choices.phase_planes:
        if not (plan.choices.use_phase and 2 <= data.ndim <= 4):
            raise InputError("phase_planes needs use_phase, and signals that are an image: (x, y, z, echoes) or fewer")
        rows, places = rows.copy(), np.argwhere(np.ones((*data.shape[:-1], 1, 1)[:3], bool))
    resources = filled_from(Resources, options)
    fitted = fit_voxels(plan, rows, resources, np.float64, progress=progress, places=places, repeats=repeats)
    volumes = {name: values.reshape(data.shape[:-1]) for name, values in fitted.maps.items()}
    return FitResult.of_plan(volumes, plan, fitted.posterior)


def require_sample_axis(shape: tuple[int, ...], count: int, axis: Axis) -> None:
    """Refuse signals whose last axis does not have `count` entries."""
    if shape[-1:] != (count,):
        raise InputError(f"there are {count} {axis.quantity}s, so signals needs that last axis; got shape {shape}")

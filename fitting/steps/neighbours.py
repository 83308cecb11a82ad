"""Each voxel borrows from those near it whose curves match its own.

`fitting.neighbours` needs SciPy, which is slow to import, so these functions import it when they run.
"""

import dataclasses
from typing import Any

import numpy as np

from ..common.messages import InputError
from ..common.status import is_fitted, screen
from ..noise.clipping import clipped_counts
from ..noise.estimates import Air, find_air, sigma_and_channels
from ..planning.maps import NEIGHBOURS
from ..runtime.memory import release_freed_memory
from .least_squares import fit_least_squares
from .posterior import with_interval
from .run import Borrowing, Run
from .voxels import previews

# With fewer samples, the weakest principal components hold more than noise.
_FEWEST_FOR_COMPONENTS = 6
_VOXELS_AT_ONCE = 2**16
# Like neighbours are not quite equal, so the pooled noise level is raised by this factor. On simulated brains with
# smooth variation, that took the coverage of the 1/e time from 89% to 96%, and left the errors as they were.
ALLOWANCE = 2**0.5


def pool_neighbours(run: Run) -> Run:
    """The signals become the pooled ones, and the noise level becomes theirs."""
    if not run.choices.neighbours:
        return run
    from ..neighbours.matching import COMPONENTS, Shapes
    from ..neighbours.pooling import pooled
    from ..neighbours.window import Window

    data, plan = run.data, run.plan
    usable, turns = _usable(run), None
    doubts: dict[str, np.ndarray] = {}
    curves, scales = data.signals, np.sqrt(plan.protocol.counts)
    if plan.choices.use_phase:
        turns, doubts = _own_phases(run)
        usable &= np.isfinite(turns).all(1)
        # Real and imaginary parts alternate.
        curves, scales = np.ascontiguousarray(curves * turns.conj()).view(turns.real.dtype), scales.repeat(2)
    curves = curves.astype(run.floats, copy=False)
    if not usable.any():
        return run
    sizes = np.linalg.norm(data.grid.affine[:3, :3], axis=0) if data.grid else np.ones(3)
    window, shapes = (
        Window(run.places, sizes, usable),
        Shapes(curves, scales, usable, COMPONENTS + 2 * (turns is not None)),
    )
    sigma, source = _noise(run, curves, usable, shapes.variances, window, sizes)

    loss = None if data.loss is None else abs(data.loss)
    found = pooled(curves, loss, sigma, usable, window, shapes, _floor(run), run.resources.threads())
    signals = found.curves if turns is None else found.curves.view(turns.dtype) * turns
    signals[~usable] = data.signals[~usable]
    if data.loss is not None:
        loss = found.loss * np.exp(1j * np.angle(data.loss)) if np.iscomplexobj(data.loss) else found.loss
    level = np.minimum(found.noise * ALLOWANCE * _correlation(run, curves, found, sigma, usable), sigma)

    doubts["A0"] = sigma / shapes.lengths
    doubts = {name: values * (found.counts > 1) for name, values in doubts.items()}
    alone = dataclasses.replace(data, noise=data.noise._replace(level=sigma)) if data.labels is not None else None
    account = {"median_count": np.median(found.counts), "window": len(window.steps), "noise": source}
    account |= {"median_noise_before": np.median(sigma), "median_noise_after": np.median(level)}
    run = run.replace(borrowing=Borrowing(alone, doubts, found.texture * sigma, account)).with_maps(
        {NEIGHBOURS.name: found.counts}
    )
    run = run.with_data(signals=signals, loss=loss, noise=data.noise._replace(level=level, source=f"{source}, lowered"))
    return run.noting(
        f"each voxel drew on a median of {account['median_count']:.0f} like voxels, which lowered the noise from "
        f"{account['median_noise_before']:.3g} to {account['median_noise_after']:.3g}"
    )


def allow_for_the_neighbours(run: Run) -> Run:
    """Each voxel has kept its own amplitude, phase and frequency, with their noise. And in a tissue with texture, its
    times and diffusivities differ from its neighbours' by more than the pooled noise says."""
    if not run.borrowing:
        return run
    release_freed_memory()  # the widened maps are held beside the old ones, at the peak of a large run
    result, maps, has_pooled = run.result(), {}, run.maps[NEIGHBOURS.name] > 1
    # The first model's first parameter says how far a departure of the curve moves a time.
    first = next(iter(result.values()))
    name = next((name for name, parameter in first.kind.declared.items() if parameter.log), None)
    with np.errstate(all="ignore"):
        of_times = first.sd[name] / first.params[name] / np.sqrt(first.mse) * run.borrowing.texture if name else 0.0
    of_times = np.nan_to_num(of_times).clip(max=1)
    for label, fit in result.items():
        for name, values in fit.quantities.items():
            is_time = name == "decay_time" or fit.kind.declaration(name).log
            doubt = run.borrowing.doubts.get(name, is_time * of_times) * (abs(values) if name == "A0" else 1)
            if name in fit.sd:
                spread = np.where(has_pooled, ALLOWANCE, 1) * fit.sd[name]
                maps[f"{label}_{name}_sd"] = np.hypot(spread, doubt * (values if is_time else 1)).astype(run.floats)
            if fit.posterior and np.any(doubt):
                median, low, high, _ = fit.posterior[name]
                to, back = (np.log, np.exp) if is_time else (np.asarray, np.asarray)
                below, above = (np.hypot(to(end) - to(median), 1.96 * doubt) * (low < high) for end in (low, high))
                maps |= with_interval(run, label, name, back(to(median) - below), back(to(median) + above))
    return run.with_maps(maps)


def _usable(run: Run) -> np.ndarray:
    """A voxel that cannot be fitted, or that is clipped, stays as it is and lends nothing."""
    signals, plan = run.data.signals, run.plan
    blocks = (signals[start : start + _VOXELS_AT_ONCE] for start in range(0, len(signals), _VOXELS_AT_ONCE))
    usable = np.concatenate([is_fitted(screen(block.T, plan.is_signed)) for block in blocks])
    return usable & (clipped_counts(signals, plan.ceilings) == 0)


def _own_phases(run: Run) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """The phase that each voxel's φ, frequency and loss give its samples, by the first model, and their deviations."""
    plan, data = run.plan, run.data
    choices = dataclasses.replace(plan.choices, cross_validate=False, solver="contour", optimizer="lm")
    first = dataclasses.replace(plan, tasks=plan.tasks[:1], labels=(plan.tasks[0].label,), choices=choices)
    (fit,) = fit_least_squares(run.aside(first, data.signals, known=data.known, loss=data.loss)).result().values()
    angles = fit.params["phase"][:, None] + 2 * np.pi * np.outer(fit.params["frequency"], plan.protocol.echo_times)
    turns = np.exp(1j * (angles if data.loss is None else angles + np.angle(data.loss)).astype(run.floats))
    return turns, {name: np.nan_to_num(fit.sd[name]) for name in ("frequency", "phase")}


def _along_weak_components(run: Run, curves: np.ndarray, usable: np.ndarray) -> Any:
    from ..noise.level import Variances, outside_the_decays

    protocol, uses_phase = run.plan.protocol, run.choices.use_phase
    if curves.shape[1] < _FEWEST_FOR_COMPONENTS:
        return Variances(np.empty(0), 0)
    signals = curves.view(np.result_type(curves, np.complex64)) if uses_phase else curves
    signals = signals * np.sqrt(protocol.counts, dtype=curves.dtype) if protocol.weights else signals
    return outside_the_decays(signals, usable, protocol.echo_times if uses_phase and "te" in protocol.varying else None)


def _noise(
    run: Run, curves: np.ndarray, usable: np.ndarray, differences: Any, window: Any, sizes: np.ndarray
) -> tuple[np.ndarray, str]:
    """Each voxel's level before any fit, and where it came from."""
    from ..noise.level import Variances, smooth_in_space

    data = run.data
    given = run.plan.likelihood.sigma or run.choices.sigma if data.noise.level is None else data.noise.level
    if given is not None:
        return np.full(len(curves), given, run.floats), data.noise.source or "given"
    if repeats := data.noise.repeats:
        variances, source = Variances(repeats.variances, repeats.degrees_of_freedom), "repeats"
    else:
        variances, source = _along_weak_components(run, curves, usable), "components"
    if np.isinf(variances.typical()):
        variances, source = differences(window, usable), "differences"
        if (air := _air(run)) and (in_air := sigma_and_channels(air, None, None)[0]) ** 2 < variances.typical():
            return np.full(len(curves), in_air, run.floats), "background"
    if np.isinf(variances.typical()):
        raise InputError("no voxel has a neighbour to borrow from; leave out --neighbours, or give a fuller mask")
    if data.grid:
        return smooth_in_space(variances, data.mask, sizes).astype(run.floats), f"{source}, smoothed"
    return np.full(len(curves), variances.typical() ** 0.5), f"{source}, pooled"


def _floor(run: Run) -> Any:
    """None if the data have none: if they are complex, or reach below 0."""
    from ..neighbours.pooling import Floor

    likelihood, signals = run.plan.likelihood, run.data.signals
    if not likelihood.is_unbiased:
        return Floor(getattr(likelihood, "channels", 1), likelihood.sigma, is_kept=True)
    has_floor = run.data.noise.has_floor if run.shells else not (run.choices.use_phase or np.mean(signals < 0) > 1e-3)
    if not has_floor or run.plan.is_signed:
        return None
    # Fluid pulses between repeated volumes, which raises their scatter but not the floor.
    air, repeats = _air(run), run.data.noise.repeats
    return Floor(air.channels if air else 1, repeats.sigma() if repeats else None, is_kept=False)


def _air(run: Run) -> Air | None:
    return find_air(*previews(run)[::2]) if run.data.grid and not run.plan.is_signed else None


def _correlation(run: Run, curves: np.ndarray, found: Any, sigma: np.ndarray, usable: np.ndarray) -> float:
    """The factor by which the pooled noise exceeds what independent voxels would leave. Interpolation and filters make
    the noise of neighbours alike, and averaging then removes less of it."""
    has_pooled = usable & (found.counts > 1)
    some = np.flatnonzero(has_pooled)[:: 1 + has_pooled.sum() // _VOXELS_AT_ONCE]
    before, after = (
        _along_weak_components(run, rows[some] / level[some, None], np.ones(len(some), bool)).typical()
        for rows, level in ((curves, sigma), (found.curves, found.noise))
    )
    return max(1.0, (after / before) ** 0.5) if 0 < before < np.inf else 1.0

"""What the scanner does to a signal: its noise floor, its ceiling, and the level of its noise."""

import dataclasses

import numpy as np

from ..common.arrays import moduli
from ..common.messages import InputError, counted
from ..data.appearance import automatic_mask
from ..likelihoods import Rician
from ..noise.clipping import clipped_counts, find_ceilings
from ..noise.estimates import find_air, sigma_and_channels
from ..noise.magnitude import noise_floor
from ..planning.choices import CHANNELS_NEED_RICIAN
from ..planning.maps import CLIPPED, MISFIT, NOISE
from .run import Run
from .voxels import masked, previews

_FLOOR_IGNORED = (
    "the noise level cannot be estimated before the fit, so the posterior ignores the noise floor, which favours the "
    "fractional models; give it with --noise rician --sigma (sigma in Python)"
)
_SOURCES = {
    "background": "the background",
    "repeats": "the repeated unweighted volumes",
    "components": "the tissue, since there is no air",
}
_DISAGREEMENT = 1.25
# With fewer, the differences between tissues would pass for noise.
_FEWEST_SHELLS = 6


def choose_likelihood(run: Run) -> Run:
    """A Rician fit gets its noise level: from the user, from repeated volumes, from the air or from the tissue.

    The posterior of diffusion magnitudes is Rician unasked. With no C to absorb the floor, that would otherwise be sure
    evidence for a fractional model.
    """
    choices, (_, repeats, negative_share, has_floor, _) = run.choices, run.data.noise
    if choices.noise_floor:
        channels = choices.channels or 1
        return _rician(run, choices.noise_floor / noise_floor(channels), channels)
    has_channels = (choices.channels or 1) > 1
    may_be_rician = choices.noise is None and choices.posterior and run.shells is not None
    unasked = may_be_rician and (has_floor or has_channels)
    if choices.noise != "rician" and not unasked:
        if has_channels:
            raise InputError(CHANNELS_NEED_RICIAN)
        real = (
            f"{negative_share:.1%} of the last shell's values are negative, so the data are taken to be real-valued, "
            "without a noise floor; --noise rician would model one"
        )
        return run.noting(real) if may_be_rician and negative_share else run
    air = find_air(*previews(run)[::2]) if run.data.grid else None
    sigma, source = choices.sigma, "background"
    if sigma is None and repeats:
        sigma, source = repeats.sigma(), "repeats"
    elif sigma is None and air is None and choices.posterior:
        sigma, source = _from_tissue(run), "components"
    if unasked and sigma is None and air is None:
        return run.warning(_FLOOR_IGNORED)
    sigma, channels = sigma_and_channels(air, sigma, choices.channels)

    notes = []
    if unasked:
        notes += ["the fit is Rician, since the noise floor would mislead the posterior; --noise gaussian ignores it"]
    if choices.sigma is None:
        notes.append(f"the noise level was estimated from {_SOURCES[source]}: sigma = {sigma:.4g}")
    if choices.sigma is None and air and sigma > _DISAGREEMENT * (in_air := air.level / (2 * channels) ** 0.5):
        notes.append(
            f"the background suggests a lower sigma, {in_air:.4g}; motion and pulsation raise the first estimate, "
            "and parallel imaging makes the noise differ from place to place; --sigma sets it"
        )
    if choices.channels is None and channels > 1:
        notes.append(f"the background looks like the root sum of squares of {channels} channels")
    elif choices.channels is None and (choices.sigma is not None or (air is None and run.shells)):
        notes.append("the noise is taken to be of one channel; for a root sum of squares, give --channels")
    if choices.sigma is None:
        run = run.with_data(noise=run.data.noise._replace(source=source))
    return _rician(run, sigma, channels).noting(*notes)


def _rician(run: Run, sigma: float, channels: int) -> Run:
    return run.replace(plan=dataclasses.replace(run.plan, likelihood=Rician(sigma, channels)))


def _from_tissue(run: Run) -> float | None:
    """σ of one volume, from what the signals have beyond a smooth curve. An image's own mask may be too small."""
    from ..noise.level import of_magnitudes  # SciPy is slow to import

    signals, channels, counts = run.data.signals, run.choices.channels or 1, run.plan.protocol.counts
    if run.shells:
        return of_magnitudes(signals, channels, counts) if len(counts) >= _FEWEST_SHELLS else None
    if run.data.grid and run.plan.decays:
        signals = np.asarray(masked(run.image.signals, automatic_mask(*previews(run))))
    return of_magnitudes(signals, channels)


def find_clipping(run: Run) -> Run:
    """The plan gets the ceilings that were asked for, or that the signals show."""
    plan, signals, level = run.plan, run.data.signals, run.choices.clipped_at
    if isinstance(level, str):
        ceilings = find_ceilings(moduli(signals), rises=plan.rises or not plan.protocol.is_decay)
    else:
        ceilings = None if level is None else (float(level),) * len(plan.protocol)
    run, clipped = run.replace(plan=dataclasses.replace(plan, ceilings=ceilings)), clipped_counts(signals, ceilings) > 0
    if not ceilings or not clipped.any():
        return run
    run, levels = run.with_maps({CLIPPED.name: clipped.view(np.uint8)}), {f"{x:g}" for x in ceilings if x < np.inf}
    where = levels.pop() if len(levels) == 1 else f"their {plan.protocol.leading.sample}'s ceiling"
    if run.data.source:
        voxels = f"{counted(int(clipped.sum()), run.thing)} {'is' if clipped.sum() == 1 else 'are'}"
        marked = f", and the map {CLIPPED.name} marks the voxels" if run.data.grid else ""
        return run.warning(f"{voxels} clipped at {where}; those samples were left out{marked}")
    found = f"samples at {where} look clipped, and are left out; clipped_at=None would fit them"
    return run.warning(found) if level == "auto" else run


def estimate_noise(run: Run) -> Run:
    """The noise level of each voxel, and the voxels that no model fits at that level."""
    data, plan = run.data, run.plan
    if not (plan.choices.posterior or plan.choices.use_phase):
        return run
    from ..posterior.diagnostics import noise_of  # SciPy is slow to import

    given = plan.likelihood.sigma or plan.choices.sigma if data.noise.level is None else data.noise.level
    geometry = data.grid and (data.mask, np.linalg.norm(data.grid.affine[:3, :3], axis=0))
    noise = noise_of(plan, data.signals, run.maps, given, data.noise.source, geometry, data.noise.repeats)
    maps = {NOISE.name: noise.level.astype(run.floats), MISFIT.name: noise.misfit.astype(np.uint8)}
    return run.replace(noise=noise).with_maps(maps)

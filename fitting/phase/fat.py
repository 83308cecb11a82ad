"""Fat, whose several resonances bend the phase and make the magnitude beat, as precession does."""

from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from ..common.parameter import Parameter, relaxation_time
from ..models.formula import model
from ..planning.maps import BEST_MODEL, MISFIT, model_codes
from ..planning.plan import Plan

# The six peaks of Hamilton et al. (2011): the shift from water in ppm, and the share.
_SHIFTS = np.array([-3.80, -3.40, -2.60, -1.94, -0.39, 0.60])
_SHARES = np.array([0.088, 0.700, 0.120, 0.006, 0.039, 0.047])
_HERTZ_PER_PPM_AND_TESLA = 42.577
# Fat must lower χ² by this much, and explain this share of what the best model with precession explains.
_SIGNIFICANT, _SHARE_OF_THE_GAIN = 9.0, 0.6


@model(T2=relaxation_time(), fraction=Parameter(-1.0, 1.0))
def water_and_fat(t: Array, T2: Array, fraction: Array, field_strength: float = 3.0) -> Array:
    """Vendors differ in the sign of the phase, so a negative `fraction` stands for fat that turns the other way."""
    turns = 2 * np.pi * _HERTZ_PER_PPM_AND_TESLA * field_strength * t[:, None] * _SHIFTS[None].astype(t.dtype)
    real, imaginary = (
        jnp.matmul(part(turns), _SHARES.astype(t.dtype), precision="highest") for part in (jnp.cos, jnp.sin)
    )
    return jnp.exp(-t / T2) * (1 + abs(fraction) * (real - 1)) + 1j * (jnp.exp(-t / T2) * fraction * imaginary)


def lowest_mse(plan: Plan, maps: Mapping[str, np.ndarray], is_complex: bool) -> np.ndarray | None:
    """Among the models whose decays are complex, or among those whose decays are real."""
    errors = [maps[f"{label}_mse"] for label in _labels(plan, is_complex)]
    return np.fmin.reduce(errors) if errors else None


def holds_fat(plan: Plan, real: np.ndarray, precessing: np.ndarray, fat: np.ndarray) -> Bool[np.ndarray, " voxels"]:
    """From the MSEs of the best real decay, of the best complex one, and of `water_and_fat`."""
    with np.errstate(all="ignore"):
        is_significant = 2 * len(plan.protocol) * np.log(real / fat) > _SIGNIFICANT
    return is_significant & (real - fat > _SHARE_OF_THE_GAIN * (real - precessing))


def with_misfits(
    plan: Plan, maps: Mapping[str, np.ndarray], voxels: Bool[np.ndarray, " voxels"]
) -> dict[str, np.ndarray]:
    """The maps that change once only the models with real decays compete in these voxels, so that none of them is
    reported as precession."""
    codes = model_codes(plan.models)
    rivals = [label for label in _labels(plan, is_complex=False) if label in codes]
    scores = np.nan_to_num([maps[f"{label}_aicc"][voxels] for label in rivals], nan=np.inf)
    there = {MISFIT.name: 1, BEST_MODEL.name: np.array([codes[label] for label in rivals])[scores.argmin(0)]}
    if plan.choices.posterior:
        evidence = np.array([maps[f"{label}_log_evidence"][voxels] for label in rivals], float)
        odds = dict(zip(rivals, np.exp(evidence - np.fmax.reduce(evidence)), strict=True))
        there |= {f"{label}_probability": odds.get(label, 0) / np.nansum(list(odds.values()), 0) for label in codes}
    changed = {name: maps[name].copy() for name in there}
    for name, values in there.items():
        changed[name][voxels] = values
    return changed


def _labels(plan: Plan, is_complex: bool) -> list[str]:
    return [label for label, task in plan.reported.items() if task.bounds.shape.is_complex == is_complex]

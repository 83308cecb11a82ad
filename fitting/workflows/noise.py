"""The noise level of a Rician fit: from the user, from repeated volumes, from the air or from the tissue."""

from typing import Any

import numpy as np

from ..data.automatic_mask import automatic_mask
from ..io.scan.scan import Scan
from ..noise.air import estimate_noise, find_air
from ..noise.repeats import FLOOR_IGNORED, Repeats, has_a_floor, level_of_shells
from ..planning.plan import Plan
from .options import FitOptions

_DISAGREEMENT = 1.25


def with_noise(
    plan: Plan, scan: Scan, mask: np.ndarray, signals: np.ndarray, repeats: Repeats | None, options: FitOptions
) -> Plan:
    """The plan with σ and the channel count, if the fit is Rician. What was decided goes into the scan's notes."""
    unasked = options.noise is None and plan.choices.posterior and not plan.axis.is_time
    if options.noise != "rician" and not unasked:
        return plan
    first, _, last = scan.preview()
    if unasked and not has_a_floor(last[mask]):
        return plan
    # Without --noise rician, the command passes --sigma as the posterior's level.
    given: Any = options.choices.sigma or options.choices.noise_level
    air, sigma, channels = find_air(first, last), given, options.channels
    source = "the background"
    if sigma is None and repeats:
        sigma, source = repeats.sigma(), "the repeated volumes at b = 0"
    elif sigma is None and air is None and plan.choices.posterior:
        sigma, source = _from_tissue(scan, signals, channels or 1), "the tissue, since there is no air"
    if unasked and sigma is None and air is None:
        scan.warnings.append(FLOOR_IGNORED)
        return plan
    sigma, channels = estimate_noise(air, sigma, channels)

    if unasked:
        scan.notes.append(
            "the fit is Rician, since the noise floor would mislead the posterior; --noise gaussian ignores it"
        )
    if given is None:
        scan.notes.append(f"the noise level was estimated from {source}: sigma = {sigma:.4g}")
    if given is None and air and sigma > _DISAGREEMENT * (in_air := air.level / (2 * channels) ** 0.5):
        scan.notes.append(
            f"the background suggests a lower sigma, {in_air:.4g}; motion and pulsation raise the first estimate, "
            "and parallel imaging makes the noise differ from place to place; --sigma sets it"
        )
    if options.channels is None and channels > 1:
        scan.notes.append(f"the background looks like the root sum of squares of {channels} channels")
    elif options.channels is None and (given is not None or (air is None and not plan.axis.is_time)):
        scan.notes.append("the noise is taken to be of one channel; for a root sum of squares, give --channels")
    return plan.with_choices(sigma=sigma, channels=channels, noise_level=None)


def _from_tissue(scan: Scan, signals: np.ndarray, channels: int) -> float | None:
    from ..noise.level import of_magnitudes  # SciPy is slow to import

    if not scan.axis.is_time:
        return level_of_shells(signals, scan.axis.counts, None, channels)
    return of_magnitudes(scan.signals(automatic_mask(*scan.preview())), channels)

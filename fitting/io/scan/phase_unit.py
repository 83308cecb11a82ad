"""How a phase image stores its angles, and where a mask has wiped them out."""

import math
from typing import NamedTuple

import numpy as np

from ...common.messages import InputError, counted, require_choice
from ...data import appearance
from ..readers.description import Part
from .scan import PhaseScale, Scan


class Convention(NamedTuple):
    """The ends of a whole turn as a scanner or a converter stores it, the stored value of 0, and what to call it."""

    start: float
    end: float
    zero: float
    name: str

    def is_filled_by(self, values: np.ndarray) -> bool:
        """Phase that wraps reaches both ends, and hardly passes them."""
        inside = np.array([values.min() - self.start, self.end - values.max()]) / (self.end - self.start)
        return bool(inside.max() < 0.02 and inside.min() > -0.002)

    def holds(self, values: np.ndarray) -> bool:
        margin = 0.002 * (self.end - self.start)
        return bool(self.start - margin <= values.min() and values.max() <= self.end + margin)


UNITS = {
    "rad": Convention(-math.pi, math.pi, 0, "in radians"),
    "mrad": Convention(-1000 * math.pi, 1000 * math.pi, 0, "in milliradians, as Philips and GE do"),
    "deg": Convention(-180, 180, 0, "in degrees"),
    "turns": Convention(-0.5, 0.5, 0, "in turns"),
    "siemens": Convention(-4096, 4096, 0, "as Siemens' integers from −4096 to 4095"),
}
_UNSIGNED = Convention(0, 4096, 2048, "as integers from 0 to 4095")
_CONVENTIONS = (
    *UNITS.values(),
    _UNSIGNED,
    Convention(0, 2 * math.pi, 0, "in radians"),
    Convention(-2048, 2048, 0, "as integers from −2048 to 2047"),
    Convention(0, 2000 * math.pi, 0, "in milliradians"),
    Convention(0, 360, 0, "in degrees"),
    Convention(-32768, 32768, 0, "as signed 16-bit integers"),
    Convention(0, 65536, 32768, "as unsigned 16-bit integers"),
    Convention(-1, 1, 0, "in half turns"),
    Convention(0, 1, 0, "in turns"),
)
_SPELLINGS = {"radian": "rad", "degree": "deg", "°": "deg", "milliradian": "mrad", "turn": "turns", "cycle": "turns"}
# Unwrapped phase is rarely larger, in radians.
_MOST_UNWRAPPED = 150.0


def read_stored_phase(scan: Scan, given: str | None, stated: str, vendor: str) -> str:
    """Set the scan's scale, and its voxels without phase. What comes back says how the phase is stored.

    Args:
        scan: With a phase image for each row, and no scale yet.
        given: The user's unit.
        stated: The sidecar's unit.
        vendor: The scanner's maker, in lower case.
    """
    count, name = len(scan.rows), scan.rows[0].parts[Part.PHASE].image.path
    rows = sorted({0, count // 2, count - 2, count - 1})
    stored = dict(zip(rows, scan.phases(rows), strict=True))
    samples = [appearance.sample(volume) for volume in stored.values()]
    if not np.ptp(np.concatenate(samples)):
        raise InputError(f"the phase in {name} is the same everywhere, so it holds nothing")

    # A mask leaves 0, which Siemens' scaling turns into −4096. The first echo may be 0 as the reference.
    (magnitude,), last = scan.magnitudes([0]), stored[count - 1]
    is_masked = (last == stored[count - 2]) & ((last == 0) | (last == -4096)) & (magnitude != 0)
    is_tissue = appearance.mask_of_peaks(abs(magnitude))
    if lost := int(np.count_nonzero(is_masked & is_tissue)):
        scan.warnings.append(f"the phase has been masked out in {counted(lost, 'voxel')} of tissue, which get no fit")
    scan.without_phase = is_masked if is_masked.any() else None

    tissue = [appearance.sample(volume[is_tissue & ~is_masked]) for volume in stored.values()]
    if given:
        require_choice("phase unit", given, tuple(UNITS))
    convention = UNITS[given] if given else _convention(scan, samples, np.concatenate(tissue), stated, vendor)
    scan.phase_scale = PhaseScale(convention.end - convention.start, convention.zero)
    return convention.name


def _convention(scan: Scan, samples: list[np.ndarray], tissue: np.ndarray, stated: str, vendor: str) -> Convention:
    """From the sidecar, from a range that is a whole turn, from the vendor, or else by a guess."""
    name, everywhere = scan.rows[0].parts[Part.PHASE].image.path, np.concatenate(samples).astype(float)
    are_integers = bool((everywhere == everywhere.round()).all())
    # The air's noise takes every value of a turn, but the air may also have been filled with anything.
    filled = next((one for values in (tissue, everywhere) for one in _CONVENTIONS if one.is_filled_by(values)), None)
    if unit := UNITS.get(_SPELLINGS.get(stated.removesuffix("s"), stated)):
        # Sidecars are often given the unit that BIDS asks for, while the scanner's integers stay as they are.
        if unit is not UNITS["rad"] or not are_integers or abs(everywhere).max() < 100:
            return unit
        scan.warnings.append(
            f"the sidecar gives the phase in {stated}, but it holds large integers, so that is ignored"
        )
    if filled:
        return filled

    lows, highs = (np.array([float(end(values)) for values in samples]) for end in (np.min, np.max))
    low, high, largest = lows.min(), highs.max(), abs(tissue).max()
    if largest > 1.001 * math.pi:
        if appearance.decays(samples) and samples[-1].mean() < 0.9 * samples[0].mean():
            raise InputError(f"{name} was given as the phase, but its values decay like magnitudes")
        # Any other scale shows in that every echo reaches the same two ends.
        if max(np.ptp(lows), np.ptp(highs)) < 0.005 * (high - low):
            return Convention(
                low, high, (low + high) / 2, f"from {low:.6g} to {high:.6g}, which is taken for a whole turn"
            )
    if vendor.startswith("siemens") and are_integers and UNITS["siemens"].holds(tissue):
        # The scanner stores 0 to 4095, and its scaling makes even numbers of them.
        return _UNSIGNED if low >= 0 and (tissue % 2).any() else UNITS["siemens"]
    if vendor.startswith(("philips", "ge")) and largest > _MOST_UNWRAPPED and UNITS["mrad"].holds(tissue):
        return UNITS["mrad"]
    if 1 < largest <= 1.001 * math.pi:
        return UNITS["rad"]

    holders = [one for one in _CONVENTIONS if one.holds(tissue) and np.ptp(tissue) > 0.6 * (one.end - one.start)]
    if largest <= 1 or (largest < _MOST_UNWRAPPED and not are_integers):
        guess = UNITS["rad"]._replace(name="unwrapped, in radians" if largest > 1 else "in radians")
    elif len(holders) == 1:
        guess = holders[0]
    else:
        raise InputError(
            f"the phase in {name} runs from {low:g} to {high:g}, which does not show its unit; give --phase-unit"
        )
    scan.warnings.append(
        f"the phase's values do not show its unit for certain, and it was read {guess.name}; --phase-unit sets that"
    )
    return guess

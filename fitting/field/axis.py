"""The loss along one axis of an image, with the profile that the scan itself supports."""

import functools
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Inexact, Int
from scipy import optimize

from ..models.coordinates import evenly_chosen
from .differences import Differences
from .profiles import KSpaceFilter, SliceProfile
from .scatter import Scatter
from .voxel_spread import VoxelSpread, true_differences

Profile = SliceProfile | KSpaceFilter

_WRAPS = (0, 1, -1)
SLICES = (SliceProfile(), SliceProfile(0.5, 0.3))
FILTERS = tuple(
    KSpaceFilter(taper, pedestal, 1.0, wraps)
    for taper, pedestal in ((0.0, 0.0), (0.5, 0.0), (1.0, 0.0), (1.0, 0.5))
    for wraps in _WRAPS
)
_RANGES = {"width": (0.0, 1.5), "edge": (0.0, 0.6), "taper": (0.0, 1.0), "pedestal": (0.0, 1.0), "extent": (0.4, 1.0)}
# The deviations, in voxels, by which the differences may be smoothed. Anatomy adds to them what is no gradient.
_SMOOTHINGS = (0.0, 2.0, 4.0)
# The fewest voxels along an axis that is taken for Fourier encoded, and how many of them count as an end.
FEWEST_ENCODED, _END = 8, 3
# On a line of so many voxels, it matters little what lies beyond the ends.
_LONG = 48
_SAMPLE_SIZE, _MOST_ECHOES, _MOST_ROUNDS, _SAMPLES_AT_ONCE = 3000, 16, 6, 2**17
# A gain in the log-likelihood of a typical voxel, below which the scan has not decided, and one that tissues which
# happen to follow the gradient do not give.
_DECISIVE, _CLEAR = 0.02, 0.2
# A typical slice profile is preferred, as if it had been measured to this precision in one voxel.
_PROFILE_DEVIATION = 3.0
# As a share of an ideal slice's variance. Simulated brains give up to 0.33 without a loss, and from 0.7 with one.
_LEAST_VARIANCE = 0.45


class Choice(NamedTuple):
    """`gain` is how far this loss raises the log-likelihood of a typical voxel."""

    profile: Profile
    smoothing: float
    gain: float = 0.0


class Axis:
    """The lines of an image, along one of its axes, that hold voxels to be fitted.

    Args:
        amplitude: The image at its first echo, with that axis last.
        differences: Those of the whole image along it.
        rows: For each voxel of the image, its row among those that are fitted, or −1.
        widths: Along each axis, 1 if differences may be smoothed along it, and otherwise 0.
        thickness: That of a voxel, over the distance to the next.
        decay: If the differences came from the image: the echo times in order, and a typical voxel's signal.
        threads: These work on blocks of lines, or on profiles, side by side.
    """

    def __init__(
        self,
        amplitude: np.ndarray,
        differences: Differences,
        rows: Int[np.ndarray, "a b voxels"],
        widths: np.ndarray,
        thickness: float,
        decay: tuple[np.ndarray, np.ndarray] | None,
        threads: Executor,
    ) -> None:
        self.threads = threads
        is_used = (rows >= 0).any(-1)
        self.amplitude, self.rows, self.thickness = amplitude[is_used], rows[is_used], thickness
        self.decay, self.differences = (
            decay,
            {
                smoothing: Differences(*(part[is_used] for part in differences.smoothed(smoothing * widths)))
                for smoothing in _SMOOTHINGS
            },
        )

    def spread(self, smoothing: float, lines: Any = ...) -> Float[np.ndarray, "lines voxels"]:
        """How far the field changes across each voxel, in Hz. More smoothing fills in where less leaves it unknown."""
        spread = np.full(self.rows[lines].shape, np.nan, np.float32)
        for width in (width for width in _SMOOTHINGS if width >= smoothing):
            spread = np.where(np.isnan(spread), self._differences(width, lines).gradient(), spread)
        return self.thickness * spread

    def in_rows(self, values: np.ndarray) -> np.ndarray:
        """From the lines to the voxels that are fitted."""
        return values[self.rows >= 0][np.argsort(self.rows[self.rows >= 0])]

    def loss(self, choice: Choice, times: np.ndarray) -> Inexact[np.ndarray, "voxels echoes"]:
        """For the voxels that are fitted."""
        if isinstance(choice.profile, SliceProfile):
            return choice.profile.loss(np.nan_to_num(self.in_rows(self.spread(choice.smoothing))), times)
        loss = np.empty((self.rows.max() + 1, len(times)), np.complex64)
        blocks, k_filter = min(len(self.rows), 1 + self.rows.size * len(times) // _SAMPLES_AT_ONCE), choice.profile

        def fill(lines: np.ndarray) -> None:
            rows, spread = self.rows[lines], self._voxel_spread(lines, times, choice.smoothing, k_filter, True)
            loss[rows[rows >= 0]] = spread.loss(k_filter)[rows >= 0]

        list(self.threads.map(fill, np.array_split(np.arange(len(self.rows)), blocks)))
        return loss

    def choose(
        self,
        profiles: Sequence[Profile],
        magnitudes: np.ndarray,
        others: np.ndarray,
        times: np.ndarray,
        is_expected: bool,
    ) -> Choice | None:
        """The profile, of the kinds of these, that best explains the `magnitudes` beside the `others` axes' loss.

        It is None unless the scan shows that loss. But a loss that `is_expected` stands unless the scan refutes it.
        """
        lines = evenly_chosen(np.arange(len(self.rows)), 1 + _SAMPLE_SIZE * len(self.rows) // len(magnitudes))
        echoes = np.argsort(times)[np.unique(np.linspace(0, len(times) - 1, _MOST_ECHOES).round().astype(int))]
        rows, times = self.rows[lines], times[echoes]
        is_used = (rows >= 0) & np.isfinite(magnitudes[rows][..., echoes]).all(-1)
        if rows.shape[1] >= FEWEST_ENCODED:  # tissue at the image's ends may have wrapped round
            is_used[:, :_END] = is_used[:, -_END:] = False
        if not magnitudes[rows[is_used]].any():
            return None
        scatter, before = Scatter(magnitudes[rows[is_used]][:, echoes], times), abs(others[rows[is_used]][:, echoes])
        spread = functools.cache(lambda smoothing: np.nan_to_num(self.spread(smoothing, lines))[is_used])
        voxel_spread = functools.cache(functools.partial(self._voxel_spread, lines, times))

        def losses(choice: Choice, is_careful: bool = True) -> np.ndarray:
            profile, smoothing, _ = choice
            if isinstance(profile, SliceProfile):
                return before * profile.loss(spread(smoothing), times)
            return before * voxel_spread(smoothing, profile.rounded(), is_careful).loss(profile)[is_used]

        def cost(choice: Choice, is_careful: bool = True) -> float:
            return scatter.cost(losses(choice, is_careful)) + _doubt(choice.profile)

        def least(choices: list[Choice], measure: Callable[[Choice], float] = cost) -> Choice:
            costs = list(self.threads.map(measure, choices))
            return choices[costs.index(min(costs))]

        def smoothings(choice: Choice) -> list[Choice]:
            return [choice._replace(smoothing=width) for width in _SMOOTHINGS]

        # Most axes show no loss, and a rough look tells that in a third of the time.
        without, rough = scatter.learn(before), functools.partial(cost, is_careful=False)
        are_long = rows.shape[1] >= _LONG
        first = [profile for profile in profiles if not (are_long and getattr(profile, "wraps", 1) < 1)]
        best = least(smoothings(least([Choice(profile, 0.0) for profile in first], rough)), rough)
        if scatter.learn(losses(best, is_careful=False)) > without and not is_expected:
            return None

        best = least([best._replace(profile=profile) for profile in first])
        if are_long and isinstance(best.profile, KSpaceFilter):
            best = least([best._replace(profile=best.profile._replace(wraps=wraps)) for wraps in _WRAPS])
        if isinstance(best.profile, SliceProfile):  # a wrong profile can favour the wrong smoothing
            best = least([_refined(choice, cost) for choice in smoothings(best)])
        for _ in range(_MOST_ROUNDS):
            earlier = best.gain
            best = _refined(least(smoothings(best)), cost)
            best = best._replace(gain=without - scatter.learn(losses(best)))
            if best.gain < earlier + _DECISIVE:
                break
        return best if best.gain > _DECISIVE or (is_expected and not _is_refuted(best)) else None

    def _differences(self, smoothing: float, lines: Any) -> Differences:
        return Differences(*(part[lines] for part in self.differences[smoothing]))

    def _voxel_spread(
        self, lines: np.ndarray, times: np.ndarray, smoothing: float, k_filter: KSpaceFilter, is_careful: bool
    ) -> VoxelSpread:
        amplitude, differences = self.amplitude[lines], self._differences(smoothing, lines)
        if is_careful and self.decay:
            differences = true_differences(amplitude, differences, *self.decay, k_filter)
        return VoxelSpread(amplitude, differences, times, k_filter)


def _is_refuted(choice: Choice) -> bool:
    """Where there is no loss, the best slice is far thinner than any real one, or clearly worse than none."""
    profile, _, gain = choice
    if isinstance(profile, KSpaceFilter):
        return gain < -_DECISIVE
    return profile.width**2 + 12 * profile.edge**2 < _LEAST_VARIANCE or gain < -_CLEAR


def _doubt(profile: Profile) -> float:
    if isinstance(profile, KSpaceFilter):
        return 0.0
    return float(np.sum(np.subtract(profile, SliceProfile()) ** 2)) / _PROFILE_DEVIATION**2 / 2


def _refined(choice: Choice, cost: Callable[[Choice], float]) -> Choice:
    """With the best values of its profile's continuous parameters, by Nelder and Mead's method."""
    profile: Any = choice.profile
    names = [name for name in profile._fields if name in _RANGES]
    low, high = np.transpose([_RANGES[name] for name in names])

    def at(x: np.ndarray) -> Choice:
        return choice._replace(profile=profile._replace(**dict(zip(names, x.tolist(), strict=True))))

    start = np.array([getattr(profile, name) for name in names])
    steps = np.diag(np.where(start > (low + high) / 2, -0.15, 0.15) * (high - low))
    options = {"initial_simplex": np.vstack([start, start + steps]), "maxfev": 50, "xatol": 5e-3, "fatol": 1e-3}
    found = optimize.minimize(
        lambda x: cost(at(x)), start, method="Nelder-Mead", bounds=[*zip(low, high, strict=True)], options=options
    )
    return at(found.x)

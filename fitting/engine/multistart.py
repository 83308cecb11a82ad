"""One model's global fit, by multi-start local descent.

1. A dictionary gives a few starts for each voxel, which join those from the simpler models' fits.
2. If the model has many minima, the starts are screened under a loose tolerance, and only the best goes on.
3. That one is refined: in float32 if the solver's rough form will do for its noise, and otherwise in float64.
4. Its curve and its linear part are then worked out in float64.
"""

import dataclasses
import functools
import math
import threading
from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Bool

from ..common.arrays import Curves, Jacobian, Lanes, Points, assign, real_rows, take
from ..data.known import Level
from ..kernels import Kernel, Solver
from ..likelihoods import Gaussian
from ..linear import Coefficients
from ..planning.bounds import Bounds
from ..planning.plan import Plan
from ..runtime.module import Module
from ..runtime.shapes import Batch, Table
from .descent import Descent, Starts
from .minimise import StoppingRule
from .objective import Decay, Joint, Projected, Voxels, kernel_positions
from .starts import DictionarySearch

_SCREENING = StoppingRule(
    30, 3e-4, patience=1, catch_up=0.03, trusts_prediction=True, promising=15.0, steps_between_refills=1
)
_MOST_STEPS = 100
_ROUGH_TOLERANCE = 1e-5
# A root mean square residual, in peaks.
_PRECISE = 4e-3
_MOST_DICTIONARIES = 128


class Optimum(Module):
    """A fit of scaled voxels. All that follows from `x` is exact, whichever solver found it.

    Attributes:
        x: The model's coordinates.
        coefficients: Those of the linear part.
        converged: Whether the descent did.
        curve: The model's curve.
        jacobian: Its derivatives along the coordinates.
        expected: The data that the fit expects.
        by_signal: Their derivative by the noise-free signal, times the square roots of the weights.
        squared_error: The weighted sum over the samples that count.
    """

    x: Points
    coefficients: Coefficients
    converged: Bool[np.ndarray, " lanes"]
    curve: Curves
    jacobian: Jacobian
    expected: Curves
    by_signal: Curves
    squared_error: Lanes


class MultiStart:
    """One model's programs and dictionary, on the current device.

    Args:
        plan: The likelihood, the solver and the optimiser.
        bounds: The model and its bounds.
        batch: The shapes of the programs.
        use_dictionary: Whether to look for starts beyond those that are given.
    """

    def __init__(self, plan: Plan, bounds: Bounds, batch: Batch, use_dictionary: bool = True) -> None:
        self.plan, self.bounds, self.batch, self.model = plan, bounds, batch, bounds.model
        self.likelihood = plan.weighted_likelihood

        solver, radians = self.model.solvers[plan.choices.solver], bounds.radians
        scaled, is_unbiased = kernel_positions(bounds), self.likelihood.is_unbiased
        self.exact, self.linear_part = jax.device_put(Decay.exact(bounds)), bounds.linear_part()
        self.rough = Projected.of(
            bounds,
            solver.rough(scaled, radians),
            self.likelihood if is_unbiased else Gaussian(root_weights=self.likelihood.root_weights),
        )
        self.final = (Projected if is_unbiased else Joint).of(bounds, solver.final(scaled, radians), self.likelihood)
        # Finishing with the screening's own program saves up to a fifth of a fit, and a program to compile.
        self.rough_suffices_above = solver.rough_suffices_above if self.likelihood.is_unbiased else math.inf
        # Pooled curves have little noise, but are no more exact than others. This saves them half the time of a fit.
        self.rough_suffices_above /= 4 if plan.choices.neighbours else 1

        self._candidates = None
        if use_dictionary:
            times = bounds.protocol.positions / bounds.t_max
            self._candidates = self.model.starts(bounds.coordinates, *bounds.corners, times)
        self._search = functools.lru_cache(_MOST_DICTIONARIES)(
            functools.partial(DictionarySearch, plan, bounds, self._candidates, batch, {})  # type: ignore[arg-type]
        )
        self._locks: dict[Level, threading.Lock] = {}

    def search(self, level: Level) -> DictionarySearch:
        """For this level of the known maps. It is made when it is first needed, since that compiles. Workers make
        those of different levels side by side."""
        with self._locks.setdefault(level, threading.Lock()):
            return self._search(level)

    def _found_starts(self, voxels: Voxels, incumbent_error: Lanes = np.inf, use_tangents: bool = True) -> Starts:
        """Each voxel's are from the dictionary of its level."""
        incumbent, groups = np.broadcast_to(incumbent_error, voxels.sigma.shape), voxels.known.groups()
        found = [self.search(level).starts(*take((voxels, incumbent), group), use_tangents) for level, group in groups]
        if len(groups) == 1:
            return found[0]
        return np.concatenate(found, axis=1)[:, np.argsort(np.concatenate([group for _, group in groups]))]

    def fit(self, voxels: Voxels, given: Starts, incumbent_error: Lanes = np.inf) -> Optimum:
        """`incumbent_error` is the sum of squares at the best of the `given` starts, where that is known."""
        unbiased, starts = voxels, given
        if not self.likelihood.is_unbiased:
            unbiased = dataclasses.replace(voxels, signal=self.likelihood.without_bias(voxels.signal, voxels.sigma))
        if self._candidates:
            starts = np.concatenate([given, self._found_starts(unbiased, incumbent_error)], axis=2)
        starts = starts.clip(voxels.lower[..., None], voxels.upper[..., None])
        # Every voxel needs one start, even if its earlier fit failed.
        starts[..., 0] = np.where(np.isnan(starts[..., 0]), voxels.lower, starts[..., 0])

        screening, refinement = self._descents(given.shape[2])
        if screening:
            loaded = screening.load(unbiased)
            starts = self._best_start(screening, unbiased, loaded, starts, given.shape[2])[..., None]
        if screening and self.rough_suffices_above < math.inf:
            optimum = self._refine(screening, voxels, starts, _ROUGH_TOLERANCE, loaded)
            needs_float64 = optimum.squared_error < count_samples(voxels) * self.rough_suffices_above**2
            if needs_float64.any():
                precise = self._refine(refinement, take(voxels, needs_float64), optimum.x[:, needs_float64, None])
                assign(optimum, needs_float64, precise)
            return optimum
        if isinstance(self.final, Joint):
            guesses = (self.evaluate(x, unbiased) for x in np.moveaxis(starts, 2, 0))
            starts = np.stack([self.final.join(guess.x, guess.coefficients) for guess in guesses], axis=2)
        return self._refine(refinement, voxels, starts)

    def _descents(self, given: int) -> tuple[Descent | None, Descent]:
        """The one that screens the starts, if they need it, and the one that refines."""
        count = given + (self._candidates.always + self._candidates.best if self._candidates else 0)
        refinement = Descent(self.final, self.plan.choices.optimizer, self.batch, count)
        if not self.model.many_minima or count == 1:
            return None, refinement
        # If both have one objective, the same room for starts lets them share one compiled program.
        shares_program = type(self.final.decay.kernel) is Kernel and self.likelihood.is_unbiased
        screening = dataclasses.replace(refinement, objective=self.rough)
        return screening, refinement if shares_program else dataclasses.replace(refinement, starts_per_voxel=1)

    def _best_start(
        self, screening: Descent, voxels: Voxels, loaded: Table[Voxels], starts: Starts, given: int
    ) -> Points:
        """The dictionary's best start goes first, and its loss is the incumbent that the others must approach."""
        first = min(given + self._candidates.always, starts.shape[2] - 1) if self._candidates else 0
        best = screening(loaded, starts[..., [first]], _SCREENING)
        best = best.or_lower(screening(loaded, np.delete(starts, first, axis=2), _SCREENING, incumbent=best.loss))

        # Precise data have more minima, and narrower ones, so they get a second set of starts. At an SNR of
        # 10,000 that halves the voxels that miss the best minimum, to 1.5%. Other data never pay for it.
        is_precise = 2 * best.loss < count_samples(voxels) * _PRECISE**2
        if is_precise.any() and self._candidates:
            precise, so_far = take((voxels, best), is_precise)
            more = self._found_starts(precise, use_tangents=False)
            assign(
                best,
                is_precise,
                so_far.or_lower(screening(screening.load(precise), more, _SCREENING, incumbent=so_far.loss)),
            )
        return best.x

    def _refine(
        self,
        descent: Descent,
        voxels: Voxels,
        starts: Starts,
        tol: float | None = None,
        loaded: Table[Voxels] | None = None,
    ) -> Optimum:
        if tol is None:
            # Models with many minima have flat valleys, along which a tighter tolerance costs steps and gains nothing.
            is_float32 = descent.objective.decay.kernel.times.dtype == np.float32
            tol = 1e-4 if is_float32 else 1e-6 if self.model.many_minima else 1e-7
        # In a flat valley a small step may lead to a larger one, so there the last is always taken.
        rule = StoppingRule(_MOST_STEPS, tol, trusts_prediction=not self.model.many_minima)
        # A solver's step costs more than a refill, so there an idle lane should not wait for a second one.
        if isinstance(descent.objective.decay.kernel, Solver):
            rule = dataclasses.replace(rule, steps_between_refills=1)
        minima = descent(descent.load(voxels) if loaded is None else loaded, starts, rule)
        x, coefficients = minima.x, None
        if isinstance(descent.objective, Joint):
            x, coefficients = descent.objective.split(_onto_bounds(x, *descent.objective.box(voxels)))
        optimum = self.evaluate(x, voxels, coefficients)
        optimum.converged[:] = minima.converged
        return optimum

    def evaluate(self, x: Points, voxels: Voxels, coefficients: Coefficients | None = None) -> Optimum:
        """The exact fit at `x`, with the given coefficients, or else the best ones for normal noise."""
        x = np.array(self.bounds.coordinates.canonical(_onto_bounds(x, voxels.lower, voxels.upper)))
        padded, linear = self.exact.evaluate(x, self.batch.block, voxels.known.values), self.linear_part
        curve, jacobian = voxels.known.attenuated(jax.tree.map(lambda rows: rows[: len(voxels.signal)], padded))
        data = self.likelihood.weigh(voxels.signal)
        coefficients = coefficients or linear.solve(curve, data, voxels.linear_limits)
        expected, derivative = self.likelihood.mean(linear.signal(coefficients, curve), voxels.sigma)
        residual = real_rows(data.root_weights * expected - data.values)
        error, by_signal = np.einsum("sv,sv->v", residual, residual), np.empty(curve.shape)
        by_signal[:] = data.root_weights * derivative
        return Optimum(x, coefficients, np.ones(len(error), bool), curve, jacobian, expected, by_signal, error)

    def warm_ups(self, voxel: Voxels, given: int) -> list[Callable[[], object]]:
        """Calls that each compile part of a fit with so many `given` starts. The last one makes the dictionary."""
        screening, refinement = self._descents(given)
        descents = [screening] if screening else []
        if not screening or self.rough_suffices_above == math.inf:
            descents.append(refinement)
        calls: list[Callable[[], object]] = [
            functools.partial(
                descent, descent.load(voxel), descent.objective.box(voxel)[0][..., None], StoppingRule(1, 1.0)
            )
            for descent in descents
        ]
        return [*calls, lambda: self._candidates and self._found_starts(voxel)]


def count_samples(voxels: Voxels) -> Lanes:
    """How many real numbers of each voxel count. A complex sample is two."""
    count = len(voxels.signal) - np.count_nonzero(np.isnan(voxels.signal), axis=0)
    return 2 * count if np.iscomplexobj(voxels.signal) else count


def _onto_bounds(x: Points, lower: Points, upper: Points) -> Points:
    """In float64. A bound that was reached in float32 is reached exactly."""
    return np.where(x <= lower.astype(x.dtype), lower, np.where(x >= upper.astype(x.dtype), upper, x))

"""Bounded Levenberg–Marquardt as an optax transformation."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import optax
from jaxtyping import Array, Bool, Float

Scalar = Float[Array, ""]
Scalars = tuple[Scalar, ...]

_RAISE, _LOWER = 8.0, 0.3
_DETOUR_LIMIT = 5.0


class _Anchor(NamedTuple):
    """A point from which to step, and what is known there."""

    params: Scalars
    value: Scalar
    gradient: Scalars
    curvature: tuple[Scalars, ...]


class _State(NamedTuple):
    best: _Anchor
    damping: Scalar
    predicted_gain: Scalar
    on_detour: Bool[Array, ""]


def levenberg_marquardt(damping: float = 0.03) -> optax.GradientTransformationExtraArgs:
    """Solves (H + λD) δ = −g inside a box, with one evaluation a step. The parameters are a tuple of scalars.

    `update` needs the keywords `value`, `curvature` (the rows of H's lower triangle), `lower` and `upper`. A step
    that made things worse is undone by the next update. If it was only a few times worse, one more step is first
    tried from there: in a curved valley that lands on the floor, far beyond where a shorter step would have.

    >>> lm, x = levenberg_marquardt(), (jnp.array(0.0),)  # minimise (x − 3)²/2 on [0, 2]
    >>> known = dict(value=jnp.array(4.5), curvature=((1.0,),), lower=(0,), upper=(2,))
    >>> step, _ = lm.update((x[0] - 3,), lm.init(x), x, **known)
    >>> float(optax.apply_updates(x, step)[0])
    2.0
    """

    def init(params: Any) -> Any:
        zeros = tuple(jnp.zeros_like(p) for p in params)
        nowhere = _Anchor(params, zeros[0] + jnp.inf, zeros, tuple(zeros[: i + 1] for i in range(len(params))))
        return _State(nowhere, zeros[0] + damping / _LOWER, zeros[0] + 1, zeros[0] > 0)

    def update(updates: Any, state: Any, params: Any = None, **known: Any) -> tuple[Any, Any]:
        here = _Anchor(params, known["value"], updates, known["curvature"])
        improved = here.value < state.best.value
        detour = ~improved & ~state.on_detour & (here.value < _DETOUR_LIMIT * state.best.value)
        best = optax.tree.where(improved, here, state.best)
        anchor = optax.tree.where(detour, here, best)

        # Nielsen's rule: trust the quadratic model as far as it has proved right.
        achieved = jnp.minimum((state.best.value - here.value) / state.predicted_gain, 1)
        factor = jnp.where(improved, jnp.maximum(_LOWER, 1 - (2 * achieved - 1) ** 3), jnp.where(detour, 1, _RAISE))
        damping = jnp.clip(state.damping * factor, 10 * jnp.finfo(factor.dtype).eps, 1e10)

        step = _bounded_step(anchor, jnp.where(detour, 2 * damping, damping), known["lower"], known["upper"])
        gain = -sum((anchor.gradient[i] + 0.5 * _row_times(anchor.curvature, i, step)) * s for i, s in enumerate(step))
        moves = tuple(start + s - p for start, s, p in zip(anchor.params, step, params, strict=True))
        return moves, _State(best, damping, jnp.where(detour, state.predicted_gain, jnp.maximum(gain, 1e-30)), detour)

    return optax.GradientTransformationExtraArgs(init, update)


def _bounded_step(anchor: _Anchor, damping: Scalar, lower: Scalars, upper: Scalars) -> list[Scalar]:
    """Hold what presses on a bound and solve; then hold whatever that step carried over a bound, and solve again."""
    axes = range(len(anchor.params))
    gradient, curvature = anchor.gradient, anchor.curvature
    least, most = ([bound[i] - anchor.params[i] for i in axes] for bound in (lower, upper))
    # The loss in the ridge keeps steps of order one along axes that hardly change the curve.
    ridge = [damping * (0.1 * abs(curvature[i][i]) + anchor.value) + 1e-30 for i in axes]

    def solve(held: list[Array], fixed: list[Any]) -> list[Scalar]:
        matrix = [[jnp.where(held[i] | held[j], 0, curvature[i][j]) for j in range(i)] for i in axes]
        for i in axes:
            matrix[i].append(jnp.where(held[i], 1, abs(curvature[i][i]) + ridge[i]))
        return _solve_symmetric(
            matrix, [jnp.where(held[i], fixed[i], -gradient[i] - _row_times(curvature, i, fixed)) for i in axes]
        )

    held = [jnp.where(gradient[i] > 0, least[i] >= 0, most[i] <= 0) for i in axes]
    step = solve(held, [0.0] * len(axes))
    if len(axes) > 1:
        held = [held[i] | (step[i] < least[i]) | (step[i] > most[i]) for i in axes]
        step = solve(held, [jnp.where(held[i], jnp.clip(step[i], least[i], most[i]), 0) for i in axes])
    return [jnp.clip(step[i], least[i], most[i]) for i in axes]


def _row_times(triangle: Sequence[Scalars], i: int, vector: Sequence[Any]) -> Any:
    return sum(triangle[max(i, j)][min(i, j)] * v for j, v in enumerate(vector))


def _solve_symmetric(triangle: Sequence[Sequence[Array]], rhs: Sequence[Array]) -> list[Array]:
    """Elimination written out entry by entry, so that a batch of small systems is element-wise arithmetic."""
    *rest, last = triangle
    if not rest:
        return [rhs[0] / last[0]]
    ratios = [entry / last[-1] for entry in last[:-1]]
    reduced = [[entry - ratios[i] * last[j] for j, entry in enumerate(row)] for i, row in enumerate(rest)]
    solution = _solve_symmetric(reduced, [b - ratio * rhs[-1] for b, ratio in zip(rhs, ratios, strict=False)])
    return [*solution, rhs[-1] / last[-1] - sum(ratio * x for ratio, x in zip(ratios, solution, strict=True))]

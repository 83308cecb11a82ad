"""Forward sensitivities, which are carried along so that the steps suit the derivatives as well as the solution.

A solution may be smooth, or even 0, while its derivative by a parameter oscillates. The steps must not depend on the
caller's tangent, since reverse mode needs the result to be linear in it. So they are chosen for fixed directions: one
for each number that is differentiated by, or random sums of those numbers if there are many.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..checks import split_by_tangent
from .problem import Problem
from .step import State, Step, Stepper, Trial

_MOST_DIRECTIONS = 8


class Sensitivities(eqx.Module):
    """`directions` are tangents of a problem, along a new first axis. They are None where it does not vary."""

    directions: Problem

    @classmethod
    def along(cls, tangent: Problem) -> "Sensitivities | None":
        """For the leaves that have a tangent. Moving a stop only stretches the steps, so the stops need none."""
        unneeded = ("stops", "outputs", "jumps", "shifted")
        tangent = eqx.tree_at(
            lambda problem: [getattr(problem, name) for name in unneeded],
            tangent,
            replace_fn=lambda branch: jax.tree.map(lambda _: None, branch),
            is_leaf=lambda leaf: leaf is None,
        )
        leaves, structure = jax.tree.flatten(tangent)
        ends = np.cumsum([0, *(leaf.size for leaf in leaves)])
        if not (count := min(ends[-1], _MOST_DIRECTIONS)):
            return None
        rng, directions = np.random.default_rng(0), []
        for leaf, start in zip(leaves, ends, strict=False):
            weights = rng.uniform(0.7, 1.4, leaf.size) * rng.choice([-1, 1], leaf.size)
            weights = weights * np.exp(2j * np.pi * rng.random(leaf.size)) if jnp.iscomplexobj(leaf) else weights
            is_member = (start + np.arange(leaf.size)) % count == np.arange(count)[:, None]
            directions.append(jnp.asarray((is_member * weights).reshape(count, *leaf.shape), leaf.dtype))
        return cls(jax.tree.unflatten(structure, directions))

    def start(self, stepper: Stepper) -> State:
        """The derivatives of the first state."""
        count, by_u0 = len(jax.tree.leaves(self.directions)[0]), self.directions.u0
        zeros = jax.tree.map(lambda leaf: jnp.zeros((count, *leaf.shape), leaf.dtype), stepper.start())
        return zeros if by_u0 is None else zeros._replace(u=by_u0)

    def of_trial(self, step: Step, slopes: Array, is_fresh: Array, of_state: State) -> Trial:
        """The derivatives of a step's trial, given those of the state before it."""
        varied, fixed = split_by_tangent(step.problem, self.directions)

        def trial(varied: Any, state: State) -> Trial:
            again = Step(Stepper(eqx.combine(varied, fixed)), state, step.place)
            return again.trial(again.with_derivatives(slopes), is_fresh)

        return jax.vmap(lambda *tangents: jax.jvp(trial, (varied, step.state), tangents)[1])(self.directions, of_state)

"""A user's file of models, which take columns of a protocol and known maps."""

import jax.numpy as jnp

import fitting

TIME = fitting.Parameter(0.005, 2.0, unit="s", log=True)


@fitting.model(T1=fitting.Parameter(0.05, 8.0, unit="s", log=True), known={"B1": 1.0})
def spoiled(flip, tr, T1, B1):
    angle, recovery = jnp.radians(B1 * flip), jnp.exp(-tr / T1)
    return jnp.sin(angle) * (1 - recovery) / (1 - recovery * jnp.cos(angle))


@fitting.model(T2=TIME, D=fitting.Parameter(1e-5, 1e-2, "mm^2/s", log=True))
def joint(te, b, T2, D):
    return jnp.exp(-te / T2 - b * D)


@fitting.model(T2=TIME, known={"extra": 0.0}, contains={"mono": {}})
def dephased(t, T2, extra):
    """A decay with a further rate, which is known."""
    return jnp.exp(-t / T2 - extra * t)

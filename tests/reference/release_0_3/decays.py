import jax.numpy as jnp

import fitting


@fitting.model(T=fitting.Parameter(0.001, 1.0, unit="s", log=True))
def bell(t, T, power=1.5):
    return jnp.exp(-((t / T) ** power))

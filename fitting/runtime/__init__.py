"""Compiling programs, keeping them between runs, and the workarounds that make XLA fast on a CPU.

Nothing here changes a result by more than rounding. A reader of the numerical code can take `compiled` for `jax.jit`,
`Module` for `eqx.Module`, `fusion_barrier` for the identity, `total` for a sum, and the padding for granted.
"""

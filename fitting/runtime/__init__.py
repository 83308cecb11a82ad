"""Compiling programs, keeping them between runs, and the workarounds that make XLA fast on a CPU.

Nothing here changes a result. The numerical code calls it, and a reader of that code can take `compiled` for `jax.jit`,
`fusion_barrier` for the identity, `total` for a sum, and the padding for granted.
"""

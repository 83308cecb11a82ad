"""The solver library against pymittagleffler, and the fast scheme against the plain one."""

import functools

import jax.numpy as jnp
import numpy as np

import jaxtemper as jt

from .common import ROOT, first_and_median


def mittag_leffler():
    import pymittagleffler

    table = np.genfromtxt(ROOT / "tests/reference/mittag_leffler.csv", delimiter=",", names=True)
    points = list(zip(table["z_re"] + 1j * table["z_im"], table["alpha"], table["beta"], strict=True))
    truth = table["e_re"] + 1j * table["e_im"]
    for name, function in (("jaxtemper", jt.mittag_leffler), ("pymittagleffler", pymittagleffler.mittag_leffler)):
        error = abs(np.array([function(*point) for point in points]) - truth) / (1 + abs(truth))
        print(f"{name}: error/(1+|E|) on the reference, median {np.median(error):.0e}, largest {error.max():.0e}")

    rng = np.random.default_rng(0)
    z = -rng.uniform(0, 30, 100_000) * np.exp(1j * rng.uniform(-np.pi / 2, np.pi / 2, 100_000))
    for alpha in (0.6, 0.9):
        ours, theirs = (
            functools.partial(f, z, alpha, 1.0) for f in (jt.mittag_leffler, pymittagleffler.mittag_leffler)
        )
        (first, warm), peer = first_and_median(ours, 9), first_and_median(theirs, 3)[1]
        print(
            f"alpha {alpha}, 100,000 points: {1e3 * warm:.1f} ms against {1e3 * peer:.0f} ms: {peer / warm:.0f}x "
            f"(first call {first:.1f} s; they differ by {abs(ours() - theirs()).max():.0e})"
        )


def fast_l1():
    def solver(alpha, method, steps):
        problem = jt.Diffusion(alpha, 0.5, diffusivity=1.0, length=np.pi, initial=jnp.sin)
        ts = jt.graded_mesh(1.0, steps, method.grading(alpha))
        return lambda: problem.solve(ts, 160, method=method, save_at=1.0).us

    for alpha in (0.4, 0.8):
        (first, fast), (_, plain) = (first_and_median(solver(alpha, m, 160**2), 3) for m in (jt.FastL1(1e-9), jt.L1()))
        print(
            f"alpha {alpha}, M = 160: FastL1 {fast:.2f} s (compiling {first - fast:.1f} s), "
            f"L1 {plain:.1f} s: {plain / fast:.0f}x"
        )
        counts = (6400, 25_600, 102_400)
        times = [first_and_median(solver(alpha, jt.FastL1(1e-9), steps), 3)[1] for steps in counts]
        print(f"  FastL1's time grows as steps^{np.polyfit(np.log(counts), np.log(times), 1)[0]:.2f}")

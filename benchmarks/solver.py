"""The solver library against pymittagleffler and pycaputo, and the fast scheme against the plain one."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import jaxtemper as jt
from fitting.report.style import new_figure

from .common import OUT, ROOT, first_and_median

TARGET = 1e-6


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


def _pycaputo(name, alpha, steps, grading):
    from pycaputo.controller import make_graded_controller
    from pycaputo.derivatives import CaputoDerivative
    from pycaputo.events import StepCompleted
    from pycaputo.fode import caputo
    from pycaputo.stepping import evolve

    options = {"corrector_iterations": 1} if "PEC" in name else {"source_jac": lambda t, y: np.array([[-2.0]])}
    method = getattr(caputo, name)(
        ds=(CaputoDerivative(alpha),),
        control=make_graded_controller(0.0, 1.0, nsteps=steps, r=grading),
        source=lambda t, y: -2 * y,
        y0=(np.ones(1),),
        **options,
    )
    events = [event for event in evolve(method, dtinit=steps**-grading) if isinstance(event, StepCompleted)]
    return np.array([event.t for event in events]), np.array([event.y.item() for event in events])


def _jaxtemper(method, alpha, steps, grading):
    """As a plain function, solved for by Newton's method, which is what pycaputo is given too."""
    ts = jt.graded_mesh(1.0, steps, grading)
    program = jax.jit(lambda alpha: jt.solve(lambda t, u, args: -2 * u, 1.0, ts, alpha=alpha, method=method).us)
    return lambda: (ts, program(alpha))


def _curve(prepare, alpha):
    """(seconds, error, first call) at growing step counts, until the target is passed or a solve takes 0.5 s."""
    points = []
    for steps in 50 * 2 ** np.arange(11):
        solve = prepare(int(steps))
        first, warm = first_and_median(solve, 3)
        ts, us = map(np.asarray, solve())
        truth = jt.mittag_leffler(np.resize(-2 * ts**alpha, 60_000), alpha)[: len(ts)]
        points.append((warm, float(abs(us - np.asarray(truth)).max()), first))
        if points[-1][1] < TARGET or warm > 0.5:
            break
    return np.array(points)


def _time_to_target(points):
    """Interpolated on the logarithmic axes."""
    if points[-1, 1] > TARGET:
        return np.inf
    return np.exp(np.interp(np.log(TARGET), np.log(points[::-1, 1]), np.log(points[::-1, 0])))


def work_precision():
    figure = new_figure(10, 4.4)
    for axes, alpha in zip(figure.subplots(1, 2, sharey=True), (0.4, 0.8), strict=True):
        ours, theirs = {}, {}
        for method in (jt.FastTrapezoid(), jt.WSGL(4 if alpha < 0.5 else 2), jt.FastL1()):
            prepare = functools.partial(_jaxtemper, method, alpha, grading=method.grading(alpha))
            ours[type(method).__name__] = _curve(prepare, alpha)
        for name in ("Trapezoidal", "PECE", "ModifiedPECE", "L1"):
            # Each gets the best of several gradings.
            gradings = [2 * (2 - alpha) / alpha] if name == "L1" else [1 / alpha, 1.5 / alpha, 2 / alpha]
            curves = [
                _curve(lambda n, a=alpha, r=r, name=name: functools.partial(_pycaputo, name, a, n, r), alpha)
                for r in gradings
            ]
            theirs[f"pycaputo {name}"] = min(curves, key=lambda points: (_time_to_target(points), points[-1, 1]))
        for name, points in (ours | theirs).items():
            axes.loglog(points[:, 0], points[:, 1], "o-" if name in ours else "s--", ms=4, label=name)
        axes.axhline(TARGET, color="0.6", lw=0.8)
        axes.set(title=f"α = {alpha}", xlabel="seconds, after compilation", ylabel="largest error")
        best, peer = (min(side, key=lambda name, side=side: _time_to_target(side[name])) for side in (ours, theirs))
        mine, other = _time_to_target(ours[best]), _time_to_target(theirs[peer])
        print(
            f"alpha {alpha}: error 1e-6 in {1e3 * mine:.2f} ms ({best}; compiling {ours[best][-1, 2]:.1f} s) against "
            f"{1e3 * other:.0f} ms ({peer}): {other / mine:.0f}x"
        )
    figure.legend(*axes.get_legend_handles_labels(), loc="outside right center", fontsize=8)
    OUT.mkdir(parents=True, exist_ok=True)
    figure.savefig(OUT / "work_precision.png")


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

"""`Adaptive` against `FastTrapezoid` and pycaputo, and the cost of a large nonlinear system."""

import contextlib
import functools
import time
from math import gamma
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxtemper as jt
from fitting.report.style import new_figure

from .common import OUT, first_and_median

_PATIENCE = 60.0


class Problem(NamedTuple):
    """`f` and `jacobian` take (t, u), in NumPy or JAX. Errors are the largest at `end`."""

    f: Any
    jacobian: Any
    alpha: float
    u0: list
    end: float
    exact: list


def _stiff(t, u):
    """Made to have the solution 1 + t^0.6 + t − t³/6."""
    solution = 1 + t**0.6 + t - t**3 / 6
    derivative = gamma(1.6) + t**0.4 / gamma(1.4) - t**2.4 / gamma(3.4)
    return [derivative - 100 * (u[0] ** 3 - solution**3)]


def _van_der_pol(t, u):
    return [u[1], 4 * (1 - u[0] ** 2) * u[1] - u[0]]


def _van_der_pol_jacobian(t, u):
    return [[0, 1], [-8 * u[0] * u[1] - 1, 4 * (1 - u[0] ** 2)]]


def _brusselator(t, u):
    return [1 - 5 * u[0] + u[0] ** 2 * u[1], 4 * u[0] - u[0] ** 2 * u[1]]


def _brusselator_jacobian(t, u):
    return [[2 * u[0] * u[1] - 5, u[0] ** 2], [4 - 2 * u[0] * u[1], -(u[0] ** 2)]]


def _problems():
    decayed = [float(jt.mittag_leffler(-2.0, 0.6))]
    return {
        "linear": Problem(lambda t, u: [-2 * u[0]], lambda t, u: [[-2.0]], 0.6, [1.0], 1.0, decayed),
        "stiff, forced": Problem(_stiff, lambda t, u: [[-300 * u[0] ** 2]], 0.6, [1.0], 1.0, [3 - 1 / 6]),
        "stiff, van der Pol": Problem(
            _van_der_pol, _van_der_pol_jacobian, 0.8, [1.0, 0.0], 4.0, [1.0142732650259036, -0.3345938337243121]
        ),
        "oscillating": Problem(
            _brusselator, _brusselator_jacobian, 0.8, [1.0, 2.0], 50.0, [0.4065930265832062, 4.450095604305635]
        ),
    }


def _ours(problem, ts, method):
    """(seconds, error), after compiling."""

    @jax.jit
    def final(alpha):
        def f(t, u, args):
            return jnp.array(problem.f(t, u))

        return jt.solve(f, problem.u0, ts, alpha=alpha, method=method, save_at=problem.end).us.ravel()

    seconds = first_and_median(functools.partial(final, problem.alpha), 5)[1]
    return seconds, max(float(abs(final(problem.alpha) - np.array(problem.exact)).max()), 1e-16)


def _pycaputo(problem, name, steps, grading):
    from pycaputo.controller import make_graded_controller
    from pycaputo.derivatives import CaputoDerivative
    from pycaputo.events import StepCompleted
    from pycaputo.fode import caputo
    from pycaputo.stepping import evolve

    # For one unknown, pycaputo wants the Jacobian in the shape of the state.
    shape = (1,) if len(problem.u0) == 1 else (len(problem.u0),) * 2
    implicit = {"source_jac": lambda t, u: np.reshape(problem.jacobian(t, u.ravel()), shape)}
    method = getattr(caputo, name)(
        ds=(CaputoDerivative(problem.alpha),) * len(problem.u0),
        control=make_graded_controller(0.0, problem.end, nsteps=steps, r=grading),
        source=lambda t, u: np.reshape(problem.f(t, u.ravel()), u.shape),
        y0=(np.array(problem.u0),),
        **({"corrector_iterations": 1} if "PEC" in name else implicit),
    )
    start, error = time.perf_counter(), np.inf
    last = None
    # An explicit method may blow up, and an implicit one may not converge.
    with np.errstate(all="ignore"), contextlib.suppress(ArithmeticError, AssertionError, RuntimeError):
        for event in evolve(method, dtinit=problem.end * steps**-grading):
            if isinstance(event, StepCompleted):
                last = event
    if last and np.isclose(last.t, problem.end):
        error = np.nan_to_num(abs(last.y - problem.exact).max(), nan=np.inf)
    return time.perf_counter() - start, error


def _best_of_pycaputo(problem):
    """The method and grading that do best at 1,000 steps go on until they reach 1e-10, or take about a minute."""
    names = ("Trapezoidal", "PECE", "ModifiedPECE", "L1")
    choices = [(name, grading) for name in names for grading in (1.0, 1 / problem.alpha, 2 / problem.alpha)]
    name, grading = min(choices, key=lambda choice: _pycaputo(problem, choice[0], 1000, choice[1])[1])
    steps, points = 250, []
    while not points or (points[-1][1] > 1e-10 and points[-1][0] < 0.8 * _PATIENCE):
        points.append(_pycaputo(problem, name, steps, grading))
        # Its time grows as the square of the steps, and the last run should be not much over the minute.
        steps = int(steps * min(3, max(1.15, (1.1 * _PATIENCE / points[-1][0]) ** 0.5)))
    return name, np.array(points)


def _time_to(points, target):
    """Interpolated on logarithmic axes, between the first run that gets there and the one before."""
    if not (reached := np.flatnonzero(points[:, 1] <= target)).size:
        return np.inf
    pair = np.log(points[max(reached[0] - 1, 0) : reached[0] + 1][::-1])
    return np.exp(np.interp(np.log(target), pair[:, 1], pair[:, 0]))


def adaptive():
    figure = new_figure(13, 3.6)
    for axes, (title, problem) in zip(figure.subplots(1, 4, sharey=True), _problems().items(), strict=True):
        tolerances = 10.0 ** -np.arange(2, 13, 2)
        ours = np.array([_ours(problem, [0, problem.end], jt.Adaptive(tol, tol)) for tol in tolerances])
        method, fixed = jt.FastTrapezoid(), []
        while not (fixed and fixed[-1][1] <= 1e-7):  # a coarse mesh may fail, with NaN
            ts = jt.graded_mesh(problem.end, 25 * 4 ** len(fixed), method.grading(problem.alpha))
            fixed.append(_ours(problem, ts, method))
            if fixed[-1][0] > 1:
                break
        name, theirs = _best_of_pycaputo(problem)
        curves = {"Adaptive": ours, "FastTrapezoid": np.array(fixed), f"pycaputo, {name}": theirs}
        for label, points in curves.items():
            axes.loglog(*points.T, "o-", ms=4, label=label)
        axes.set(title=title, xlabel="seconds, after compilation", ylabel="error at the end")
        axes.legend(fontsize=8, frameon=False)

        loose, tight = _time_to(ours, 1e-6), _time_to(ours, 1e-10)
        trapezoid, peer = _time_to(curves["FastTrapezoid"], 1e-6), _time_to(theirs, 1e-10)
        print(f"{title}: 1e-6 in {1e3 * loose:.2f} ms, FastTrapezoid {1e3 * trapezoid:.2f}: {loose / trapezoid:.2g}")
        bound = "" if np.isfinite(peer) else "over "
        peer = min(peer, theirs[-1, 0])
        print(f"  1e-10 in {1e3 * tight:.2f} ms, pycaputo's {name} {bound}{peer:.1f} s: {peer / tight:,.0f}x", end="; ")
        print(f"its last run reached {theirs[-1, 1]:.0e} in {theirs[-1, 0]:.0f} s")
    OUT.mkdir(parents=True, exist_ok=True)
    figure.savefig(OUT / "work_precision.png")


def fisher():
    """Fisher–KPP, u_t^α = D u_xx + 5u(1 − u), in 50 steps."""
    for method, ts in ((jt.FastL1(), np.linspace(0, 1, 51)), (jt.Adaptive(1e-5), [0, 1.0])):
        for cells in (2000, 20_000):
            diffusion = jt.Tridiagonal(0.01 * cells**2, -0.02 * cells**2, 0.01 * cells**2)
            term = jt.Semilinear(diffusion, lambda t, u, args: 5 * u * (1 - u))
            u0 = jnp.exp(-(jnp.linspace(-5, 5, cells) ** 2))
            solve = functools.partial(jt.solve, term, u0, ts, alpha=0.8, method=method, save_at=1.0)
            seconds, solution = first_and_median(solve, 1)[1], solve()
            steps = int(solution.completed_steps)
            print(f"{type(method).__name__}, {cells:,} unknowns: {steps} steps, {1e3 * seconds / steps:.1f} ms each")

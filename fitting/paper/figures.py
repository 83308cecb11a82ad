"""The paper's computed figures. Where it does not state a value, one that its discussion mentions is used."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

import jaxtemper as jt

from ..report.style import new_figure

# The paper's 160 Hz, in rad/ms.
_OMEGA = 2 * np.pi * 0.160


def _label(alpha: float, rho: float, layer: str = "") -> str:
    return f"α{layer} = {alpha:g}, ρ{layer} = {rho:g}"


def _two_panels(draw: Callable[[Any, float, float], None], alphas: tuple, rhos: tuple, **labels: str) -> Any:
    """Varying α at ρ = 0 on the left, and varying ρ at α = 0.9 on the right."""
    figure = new_figure(10, 4)
    cases = [(alpha, 0.0) for alpha in alphas], [(0.9, rho) for rho in rhos]
    for axes, pairs in zip(figure.subplots(1, 2, sharey=True), cases, strict=True):
        for alpha, rho in pairs:
            draw(axes, alpha, rho)
        axes.set(**labels)
        axes.legend()
    return figure


def _magnetisation(alpha: float, rho: float, t_end: float) -> tuple[np.ndarray, np.ndarray]:
    """Stepped with the trapezoid rule, because L1 would damp the classical case's precession."""
    bloch = jt.Bloch(alpha=alpha, rho=rho, t1=1.0, t2=20.0, omega=_OMEGA, m0=100.0)
    solution = bloch.solve(jt.graded_mesh(t_end, 4000, 2.0), np.array([0.0, 100.0, 0.0]), method=jt.FastTrapezoid())
    return np.asarray(solution.ts), np.asarray(solution.us)


def longitudinal() -> Any:
    def draw(axes: Any, alpha: float, rho: float) -> None:
        ts, m = _magnetisation(alpha, rho, 20.0)
        axes.plot(ts, m[:, 2], label=_label(alpha, rho))

    return _two_panels(draw, (1, 0.9, 0.7, 0.5), (0, 0.2, 0.5, 1), xlabel="t (ms)", ylabel="Mz")


def transverse() -> Any:
    figure = new_figure(8, 4)
    axes = figure.subplots()
    for alpha, rho in ((1, 0), (0.9, 0), (0.8, 0), (0.9, 0.2)):
        ts, m = _magnetisation(alpha, rho, 40.0)
        axes.plot(ts, m[:, 1], label=_label(alpha, rho))
    axes.set(xlabel="t (ms)", ylabel="My")
    axes.legend(ncols=2)
    return figure


def spiral() -> Any:
    figure = new_figure(5.5, 5)
    axes = figure.subplots()
    for rho in (0, 0.1, 0.2, 0.5):
        axes.plot(*_magnetisation(0.9, rho, 40.0)[1][:, :2].T, label=_label(0.9, rho))
    axes.set(xlabel="Mx", ylabel="My", aspect="equal")
    figure.legend(loc="outside upper center", ncols=2)
    return figure


def _against_exact(xs: Any, times: tuple[float, ...], exact: Any, stepped: Any, name: str) -> Any:
    figure = new_figure(6.5, 4.4)
    axes = figure.subplots()
    for t, line, dots in zip(times, exact, stepped, strict=True):
        (drawn,) = axes.plot(xs, line, label=f"t = {t:g}")
        axes.plot(xs, dots, "o", ms=4, mfc="none", color=drawn.get_color())
    axes.set(
        xlabel="x", ylabel="u", title=f"Lines: {name}. Circles: L1, within {float(abs(exact - stepped).max()):.0e}"
    )
    axes.legend()
    return figure


def _diffusion(alpha: float, rho: float, diffusivity: float, times: tuple[float, ...]) -> tuple[jt.Diffusion, Any]:
    problem = jt.Diffusion(alpha, rho, diffusivity, length=np.pi, initial=jnp.sin)
    ts = jt.graded_mesh(max(times), 40**2, jt.L1().grading(alpha))
    return problem, problem.solve(ts, 40, method=jt.L1(), save_at=np.array(times)).us


def diffusion_check() -> Any:
    times = (0.1, 0.5, 1.0, 2.0)
    problem, stepped = _diffusion(0.8, 0.5, 0.5, times)
    return _against_exact(problem.grid(40), times, problem.series(problem.grid(40), np.array(times)), stepped, "series")


def diffusion_profiles() -> Any:
    def draw(axes: Any, alpha: float, rho: float) -> None:
        problem, stepped = _diffusion(alpha, rho, 2.5, (0.1,))
        axes.plot(problem.grid(40), stepped[0], label=_label(alpha, rho))

    return _two_panels(draw, (1, 0.9, 0.8, 0.6), (0, 1, 3, 5), xlabel="x", ylabel="u at t = 0.1")


def _two_layers(first: tuple[float, float], second: tuple[float, float]) -> jt.Layered:
    shared = dict(source=0.1, reaction=-0.1, initial=1.0)
    return jt.Layered([jt.Layer(0.5, *first, 0.25, **shared), jt.Layer(0.5, *second, 0.5, **shared)])


def two_layer_check() -> Any:
    slab, xs, times = _two_layers((0.9, 0.1), (0.8, 0.5)), np.linspace(0, 1, 41), (0.01, 0.1, 0.5, 1.0)
    stepped = slab.solve(xs, jt.graded_mesh(1.0, 1600, 3.0), cells=80, method=jt.L1(), save_at=np.array(times)).us
    return _against_exact(xs, times, slab.semi_analytic(xs, np.array(times)), stepped, "semi-analytical")


def two_layer_profiles() -> Any:
    def draw(axes: Any, alpha: float, rho: float) -> None:
        xs = np.linspace(0, 1, 101)
        axes.plot(xs, _two_layers((1.0, 0.0), (alpha, rho)).semi_analytic(xs, 0.1)[0], label=_label(alpha, rho, "₂"))

    return _two_panels(draw, (1.0, 0.9, 0.8, 0.6), (0.0, 0.5, 2.0, 5.0), xlabel="x", ylabel="X at t = 0.1")


# Figures 4 (the authors' own scan) and 7 (a sketch) are not computed.
FIGURES = {
    "figure1_mz": longitudinal,
    "figure2_my": transverse,
    "figure3_mx_my": spiral,
    "figure5_diffusion": diffusion_check,
    "figure6_diffusion_profiles": diffusion_profiles,
    "figure8_two_layers": two_layer_check,
    "figure9_two_layer_profiles": two_layer_profiles,
}

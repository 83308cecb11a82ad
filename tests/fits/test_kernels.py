import jax
import numpy as np
import pytest
from support import TE, series

import jaxtemper as jt
from fitting import Fractional, Mono, Protocol, Tempered
from fitting.engine.objective import Decay
from fitting.engine.prediction import decay_time
from fitting.kernels import Contour, Stepped
from fitting.kernels.stepped import Route, march
from fitting.models import MODELS
from fitting.planning.bounds import Bounds
from jaxtemper.arithmetic import Split


def random_points(count=256):
    rng = np.random.default_rng(0)
    tau, alpha = np.exp(rng.uniform(-7, 2, count)), rng.uniform(0.3, 1.1, count).clip(max=1)
    return {
        "T2": tau,
        "tau": tau,
        "T2prime": tau**alpha,
        "alpha": alpha,
        "rho": rng.uniform(0, 30, count),
        "omega": rng.uniform(0, 250, count),
    }


def plain(model, coordinates, x, te):
    def decay(x):
        values = coordinates.decode(x) | {"A0": 1.0, "C": 0.0}
        return model(*(values[name] for name in model.parameters()))(te)

    return jax.jit(jax.vmap(lambda x: (decay(x), jax.jacfwd(decay)(x).T), in_axes=-1, out_axes=-1))(x)


@pytest.mark.slow
def test_the_tempered_model_is_its_formula_by_either_solver():
    model, te = Tempered(A0=2.0, T2prime=0.06, alpha=0.9, rho=7.0, omega=120.0, C=0.1), np.array([0.03, 0, 0.004, 0.05])
    truth = [2 * np.exp(-7 * t) * float(abs(series(-(1 / 0.06 + 120j) * t**0.9, 0.9))) + 0.1 for t in te]
    np.testing.assert_allclose(model(te), truth, atol=1e-12)
    np.testing.assert_allclose(jax.jit(lambda: model(te, solver="soe"))(), truth, atol=2e-5)


def test_stepping_in_float32_leaves_the_echoes_where_they_are():
    model = Fractional(1.0, 0.04, 0.8)
    truth = np.asarray(model(TE))
    with jax.enable_x64(False):
        np.testing.assert_allclose(jax.jit(lambda: model(TE, solver="soe"))(), truth, atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "primed", "te"),
    [
        (Mono, False, TE),
        (Fractional, False, TE),
        (Tempered, False, TE),
        (MODELS["precessing"], False, TE),
        (Tempered, True, np.append(0, np.geomspace(1e-5, 0.3, 14))),
    ],
)
def test_the_tuned_kernel_matches_the_plain_one(model, primed, te):
    coordinates = Bounds(model, {"T2prime": (None, None)} if primed else {}, Protocol.of({"te": te})).coordinates
    x = coordinates.encode(random_points())
    curve, jacobian = Decay(model, Contour.final(te / te[-1]), coordinates, {}).evaluate(x, 256)
    true_curve, true_jacobian = plain(model, coordinates, x, te)
    np.testing.assert_allclose(curve, true_curve, atol=1e-8)
    # A modulus has no derivative at 0, which is where e^(−t/T2) ends up at α = 1.
    smooth = np.broadcast_to(true_curve > 1e-7, true_jacobian.shape)
    np.testing.assert_allclose(np.array(jacobian)[smooth], true_jacobian[smooth], atol=1e-5, rtol=1e-5)


def test_a_pole_on_a_node_is_harmless():
    kernel = Contour.final(TE / TE[-1])
    nodes = kernel.bands[0].log_nodes
    k = -np.exp(0.95 * (nodes.re + 1j * nodes.im))[:, 0]
    k = k[k.real > 0]
    value = jax.jit(lambda: kernel.precession(Split(k.real, k.imag), np.full(len(k), 0.95)).value)()
    truth = Tempered(1.0, 1 / k.real, 0.95, 0.0, -k.imag)(TE / TE[-1])
    assert len(k) > 10
    np.testing.assert_allclose(np.sqrt(value.abs2()).T, truth, atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(("build", "typical"), [(Stepped.rough, 1e-3), (Stepped.final, 1e-4)], ids=["rough", "final"])
def test_the_stepped_kernel_matches_the_plain_one(build, typical):
    coordinates = jax.tree.map(np.float32, Bounds(Tempered, {}, Protocol.of({"te": TE})).coordinates)
    x = coordinates.encode(random_points())
    kernel = build(TE / TE[-1], 250 * TE[-1])
    curve, jacobian = Decay(Tempered, kernel, coordinates, {}).evaluate(x.astype(np.float32), 256)
    true_curve, true_jacobian = plain(Tempered, coordinates, x, TE)
    error = abs(curve - true_curve).max(0)
    assert np.median(error) < typical
    assert error.max() < 100 * typical
    assert (
        np.quantile(abs(np.array(jacobian) - true_jacobian).max((0, 1)) / (1 + abs(true_jacobian).max((0, 1))), 0.9)
        < 100 * typical
    )


@pytest.mark.slow
@pytest.mark.parametrize("kind", [jt.FastL1, jt.FastTrapezoid])
def test_one_march_through_two_meshes_is_the_librarys_solution_on_each(kind):
    meshes, times = [np.linspace(0, 1, steps + 1) ** 2 for steps in (8, 16)], np.array([0, 0.25, 0.25, 1, 1])
    k, alpha, method = np.array([2 - 3j, 0.1 - 1j, 5]), np.array([0.4, 0.9, 1]), kind(1e-4, decades=3)
    settled = method.adapted_to(meshes[1], alpha, np.dtype(float))
    found = jax.jit(march, static_argnums=0)(settled, Route.through(meshes, times), Split(k.real, k.imag), alpha)
    for mesh, parts in zip(meshes, found, strict=True):
        expected = jt.solve(jt.Diagonal(-k), np.ones(3), mesh, alpha=alpha, method=method, save_at=times).us
        np.testing.assert_allclose(parts[:, :3] + 1j * parts[:, 3:], expected, atol=1e-13)


@pytest.mark.slow
def test_the_decay_time_is_the_first_crossing():
    values = random_points()
    values["rho"][::2] = 0
    found = decay_time(
        Bounds(Tempered, {}, Protocol.of({"te": [0.5, 1]})), values, Tempered.guess_decay_time(values), 256
    )
    model = Tempered(1.0, *(values[name] for name in ("T2prime", "alpha", "rho", "omega")), np.zeros(256))
    curves = jax.jit(jax.vmap(lambda model, end: model(end * np.linspace(0, 1, 200))))(
        jax.tree.map(lambda x: x * np.ones(256), model), found
    )
    np.testing.assert_allclose(curves[:, -1], 1 / np.e, atol=3e-4)
    assert (curves[:, :-1] > 1 / np.e).all()

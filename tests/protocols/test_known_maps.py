"""A known map travels with its voxels, wherever a model works."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from own_models import dephased, spoiled
from scipy.optimize import least_squares
from support import FLIPS, TE, local_cluster, spoiled_signals, spoiled_tissues

import fitting
from fitting import FitWarning, InputError, Status

A0, T1, B1 = spoiled_tissues((8, 5))
CLEAN = spoiled_signals(A0, T1, B1)
NOISY = CLEAN + np.random.default_rng(1).normal(0, 1, CLEAN.shape)


def fit(signals, b1=B1, **options):
    return fitting.fit(signals, protocol=FLIPS, known={"B1": b1}, models=[spoiled], **options)["spoiled"]


def test_each_voxel_gets_the_minimum_that_scipy_finds_with_its_own_value():
    found = fit(NOISY)
    for voxel in np.ndindex(2, 5):

        def residuals(p, voxel=voxel):
            return spoiled_signals(p[0], p[1], B1[voxel]) - NOISY[voxel]

        best = least_squares(residuals, [1000, 1], x_scale="jac", ftol=1e-14, xtol=1e-14)
        deviation = np.sqrt(np.linalg.inv(best.jac.T @ best.jac)[1, 1] * 2 * best.cost / 4)
        assert (found.params["T1"][voxel], found.sd["T1"][voxel]) == pytest.approx((best.x[1], deviation), rel=1e-3)
    np.testing.assert_allclose(np.mean((found.predict() - NOISY) ** 2, axis=-1), found.mse, rtol=1e-8)
    np.testing.assert_array_equal(found.known["B1"], B1)


def test_a_nan_marks_its_voxel_and_no_other():
    spoilt = B1.copy()
    spoilt[2, 3] = np.nan
    found, whole = fit(NOISY, spoilt), fit(NOISY)
    assert found.status[2, 3] == Status.NOT_FINITE and np.isnan(found.params["T1"][2, 3])
    np.testing.assert_array_equal(found.params["T1"][np.isfinite(spoilt)], whole.params["T1"][np.isfinite(spoilt)])


def test_zeros_and_far_outliers_spoil_no_other_voxel():
    spoilt = B1.copy()
    spoilt[0, :2] = 0, 1e6
    np.testing.assert_allclose(fit(CLEAN, spoilt).params["T1"][1:], T1[1:], rtol=1e-6)


def test_chunks_do_not_matter():
    np.testing.assert_array_equal(fit(NOISY, chunk_size=7).params["T1"], fit(NOISY).params["T1"])


@pytest.mark.slow
def test_without_a_map_the_declared_value_is_used_and_said():
    signals = spoiled_signals(A0, T1, np.ones_like(B1))
    with pytest.warns(FitWarning, match="B1 was taken as 1"):
        found = fitting.fit(signals, protocol=FLIPS, models=[spoiled])["spoiled"]
    np.testing.assert_allclose(found.params["T1"], T1, rtol=1e-6)
    signals = spoiled_signals(A0, T1, np.full_like(B1, 0.9))
    fixed = fitting.fit(signals, protocol=FLIPS, models=[spoiled], fix={"B1": 0.9})["spoiled"]
    np.testing.assert_allclose([fixed.params["T1"], fit(signals, 0.9).params["T1"]], [T1, T1], rtol=1e-6)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"known": {"B1": B1.T}}, r"B1 has the shape \(5, 8\).*grid"),
        ({"known": {"B0": B1}}, "no model uses the known map B0.*they take B1"),
        ({"known": {"B1": "b1.nii"}}, "B1 must be an array of real numbers"),
        ({"fix": {"B1": B1}}, "fix takes one number for B1.*known="),
        ({"fix": {"T1": T1}}, "fix takes one number for T1"),
        ({"fix": {"B1": 1}, "known": {"B1": B1}}, "both fixed and a known map"),
    ],
)
def test_a_faulty_map_is_named(arguments, message):
    with pytest.raises(InputError, match=message):
        fitting.fit(CLEAN, protocol=FLIPS, models=[spoiled], **arguments)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"optimizer": "adam"},
        {"optimizer": "lbfgs"},
        {"optimizer": optax.adam(optax.exponential_decay(0.05, 100, 0.5))},
        {"solver": "soe"},
        {"cross_validate": True},
        {"sigma": 0.01},
    ],
    ids=["adam", "lbfgs", "optax", "soe", "cross_validate", "rician"],
)
def test_every_route_finds_the_same_minimum(options):
    np.testing.assert_allclose(fit(NOISY, **options).params["T1"], fit(NOISY).params["T1"], rtol=2e-3)


@pytest.mark.slow
def test_with_a_phase_that_no_echo_time_turns():
    found = fit(CLEAN * np.exp(0.8j), use_phase=True)
    np.testing.assert_allclose([found.params["T1"], found.params["phase"]], [T1, np.full_like(T1, 0.8)], rtol=1e-6)
    assert not found.params["frequency"].any()


@pytest.mark.slow
def test_in_an_echo_train_with_its_phase_planes_and_posterior():
    rng = np.random.default_rng(0)
    T2, extra = rng.uniform(0.03, 0.06, (20, 20)), rng.uniform(0, 40, (20, 20))
    signals = 1000 * np.exp(-TE * (1 / T2 + extra - 2j * np.pi * 20)[..., None] + 0.2j * (-1.0) ** np.arange(15))
    signals += rng.normal(0, 5, signals.shape) + 1j * rng.normal(0, 5, signals.shape)
    options = {"use_phase": True, "phase_planes": True, "posterior": True}
    found = fitting.fit(signals, TE, [dephased], known={"extra": extra}, **options)["dephased"]
    np.testing.assert_allclose(found.params["T2"], T2, rtol=0.08)
    np.testing.assert_allclose(found.decay_time, 1 / (1 / found.params["T2"] + extra), rtol=1e-4)
    for name, truth in (("T2", T2), ("decay_time", 1 / (1 / T2 + extra))):
        assert 0.9 < np.mean((found.posterior[name].low < truth) & (truth < found.posterior[name].high)) < 0.99


@pytest.mark.slow
@pytest.mark.parametrize(
    ("prior", "sigma", "law"), [("image", 1, "noise_level"), ("flat", 0.1, "noise_level"), ("image", 3, "sigma")]
)
def test_the_intervals_cover_the_truth(prior, sigma, law):
    two, rng = {"flip": [3, 20], "tr": 0.015}, np.random.default_rng(2)
    A0, T1, B1 = spoiled_tissues(2000)
    signals = spoiled_signals(A0, T1, B1, two) + rng.normal(0, sigma, (2000, 2))
    signals = np.hypot(signals, rng.normal(0, sigma, (2000, 2))) if law == "sigma" else signals
    options = {"posterior": True, "prior": prior, law: sigma}
    found = fitting.fit(signals, protocol=two, known={"B1": B1}, models=[spoiled], **options)["spoiled"]
    assert 0.93 <= np.mean((found.posterior["T1"].low < T1) & (found.posterior["T1"].high > T1)) <= 0.97
    assert not found.unresolved.any()


@pytest.mark.slow
def test_on_dask():
    with local_cluster(1) as cluster:
        remote = fit(NOISY, scheduler=cluster.scheduler_address, chunk_size=16)
    np.testing.assert_allclose(remote.params["T1"], fit(NOISY).params["T1"], rtol=1e-9)


@pytest.mark.slow
def test_the_cramer_rao_bound_is_that_of_finite_differences():
    study = fitting.sensitivity(spoiled(A0, T1), protocol=FLIPS, known={"B1": B1}, sigma=2.0)
    by_t1 = (spoiled_signals(A0, T1 + 1e-6, B1) - spoiled_signals(A0, T1 - 1e-6, B1)) / 2e-6
    jacobian = np.stack([CLEAN / A0[..., None], by_t1], axis=-1)
    expected = 2 * np.sqrt(np.einsum("...ii->...i", np.linalg.inv(jacobian.swapaxes(-1, -2) @ jacobian)))
    assert study.names == ("A0", "T1")
    np.testing.assert_allclose(study.crb, expected, rtol=1e-6)
    np.testing.assert_array_equal(fitting.sensitivity(spoiled(A0, T1, B1=B1), FLIPS, 2.0).crb, study.crb)


@pytest.mark.slow
def test_the_differentiable_fit_has_derivatives_by_the_signals_and_by_the_map():
    signals, b1 = NOISY[0].copy(), B1[0].copy()

    def t1(signals, b1):
        return fitting.differentiable_fit(signals, protocol=FLIPS, model=spoiled, known={"B1": b1}).T1

    np.testing.assert_allclose(jax.jit(t1)(signals, b1), fit(NOISY).params["T1"][0], rtol=1e-4)
    for changes in ((np.full_like(signals, 100), 0 * b1), (0 * signals, np.ones_like(b1))):
        above, below = (t1(signals + step * changes[0], b1 + step * changes[1]) for step in (1e-4, -1e-4))
        np.testing.assert_allclose(jax.jvp(t1, (signals, b1), changes)[1], (above - below) / 2e-4, rtol=1e-3)

    signals[1], b1[2] = 0, np.nan
    assert np.isnan(t1(signals, b1)).tolist() == [False, True, True, False, False]
    by_gain = jax.grad(lambda gain: jnp.nansum(t1(signals, gain * np.nan_to_num(b1, nan=1))))(1.0)
    assert by_gain == pytest.approx(-2 * float(t1(signals, np.nan_to_num(b1, nan=1))[signals.any(1)].sum()), rel=0.05)


@pytest.mark.slow
def test_training_changes_the_parameters_and_never_the_map():
    model = fitting.Trainable(spoiled(A0=1000.0, T1=1.0), protocol=FLIPS, known={"B1": B1})
    assert [leaf.shape for leaf in jax.tree.leaves(model)] == [(8, 5, 2)]
    optimizer = optax.adamw(optax.cosine_decay_schedule(0.02, 1500), b2=0.9, weight_decay=1e-6)

    def step(carry, _):
        model, state = carry
        updates, state = optimizer.update(jax.grad(lambda m: optax.l2_loss(m(), CLEAN).sum())(model), state, model)
        return (optax.apply_updates(model, updates), state), None

    (model, _), _ = jax.lax.scan(step, (model, optimizer.init(model)), length=1500)
    np.testing.assert_allclose(model.params["T1"], T1, rtol=2e-3)
    by_row = jax.vmap(lambda row, b1: row(known={"B1": b1}))(model, B1)
    np.testing.assert_allclose(by_row, model(), rtol=1e-12)
    with pytest.raises(InputError, match="under vmap"):
        jax.vmap(lambda row: row())(model)


@pytest.mark.slow
def test_training_starts_from_a_fit():
    spoilt = B1.copy()
    spoilt[0, 0] = np.nan
    result = fitting.fit(NOISY, protocol=FLIPS, known={"B1": spoilt}, models=[spoiled], bounds={"T1": (0.3, 20)})
    for start in (result, result["spoiled"]):
        model = fitting.Trainable(start)
        assert model.names == ("T1", "A0") and np.isfinite(model.raw).all()
        np.testing.assert_allclose(model()[1:], result["spoiled"].predict()[1:], rtol=1e-6)
        assert np.isfinite(jax.grad(lambda m: m().sum())(model).raw).all()


def test_a_masked_value_counts_as_missing():
    b1 = np.ma.masked_greater(B1, 1.2)
    found = fitting.fit(CLEAN, protocol=FLIPS, known={"B1": b1}, models=[spoiled])["spoiled"]
    np.testing.assert_array_equal(np.isnan(found.params["T1"]), b1.mask)


def test_a_map_in_the_wrong_place_is_refused():
    with pytest.raises(fitting.InputError, match="must name its maps"):
        fitting.fit(CLEAN, protocol=FLIPS, known=B1, models=[spoiled])
    with pytest.raises(fitting.InputError, match="cannot be a column"):
        fitting.fit(CLEAN, protocol=FLIPS | {"B1": 0.9}, models=[spoiled])
    with pytest.raises(fitting.InputError, match="no model uses the known map b1"):
        fitting.Trainable(spoiled, protocol=FLIPS)(known={"b1": 1.0})


def test_milliseconds_beside_small_flip_angles_get_a_warning():
    with pytest.warns(fitting.FitWarning, match="tr must be in seconds"):
        fitting.fit(CLEAN, protocol=FLIPS | {"tr": 15}, known={"B1": B1}, models=[spoiled])

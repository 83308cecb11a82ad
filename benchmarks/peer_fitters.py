"""The fitters that `peers` compares. Each is made for a model and a protocol, and maps signals to their MSEs.

C is 0 and an inversion is perfect, since some peers know nothing else. Each fitter has a process and one core.
"""

import json
import os
import sys
import timeit
import warnings

import numpy as np


def jaxtemper(model, protocol):
    import fitting

    fixed = {"inversion": 2} if model == "ir" else {"C": 0}
    return lambda signals: fitting.fit(signals, protocol=protocol, models=[model], fix=fixed)[model].mse


def optimistix(model, protocol, solver, chunk, steps, tolerance):
    """Levenberg–Marquardt in float32 under `vmap`, from the slope of the logarithm. It knows no bounds, so
    sines impose them, which finds more best minima than clipping."""
    import jax
    import jax.numpy as jnp
    import lineax
    import optimistix as optx

    te = protocol["te"]
    t = jnp.asarray(te / te.max(), jnp.float32)

    def mono(log_rate):
        return jnp.exp(-jnp.exp(log_rate) * t)

    def stretched(log_rate, beta):
        return jnp.exp(-jnp.exp(beta * (log_rate + jnp.log(t))))

    def tempered(log_rate, alpha, rho, omega):
        from jaxtemper.special import relaxation_function

        k = jnp.exp(alpha * log_rate) + 1j * omega * float(te.max()) ** (alpha - 1)
        return jnp.exp(-rho * t) * abs(relaxation_function(-k * t**alpha, alpha))

    # The start, the lower bound and the upper bound of each parameter after the rate.
    decay, others = {
        "mono": (mono, []),
        "stretched": (stretched, [(0.9, 0.3, 1)]),
        "tempered": (tempered, [(0.9, 0.3, 1), (0.1, 0, 10), (1, 0, 250 * te.max())]),
    }[model]
    start, low, high = np.float32(others).reshape(-1, 3).T
    start = np.arcsin(np.sqrt((start - low) / (high - low)))
    linear_solver = {"QR": lineax.QR(), "Cholesky": lineax.Normal(lineax.Cholesky())}[solver]
    method = optx.LevenbergMarquardt(tolerance, tolerance, linear_solver=linear_solver)

    def residuals(point, y):
        bounded = low + (high - low) * jnp.sin(point[2:]) ** 2
        return point[0].clip(0, 10) * decay(point[1].clip(-np.log(250), np.log(1000)), *bounded) - y

    @jax.jit
    @jax.vmap
    def fit_chunk(signal):
        y = signal / signal.max()
        slope, intercept = _line(t, jnp.log(y.clip(1e-3)), y**2)
        first = jnp.stack([jnp.exp(intercept), jnp.log((-slope).clip(0.01)), *start])
        found = optx.least_squares(residuals, method, first, y, max_steps=steps, throw=False)
        return jnp.mean(residuals(found.value, y) ** 2) * signal.max() ** 2

    return lambda signals: np.concatenate([fit_chunk(part) for part in np.float32(signals).reshape(-1, chunk, len(te))])


def _line(t, values, weights):
    centred = t - (weights * t).sum() / weights.sum()
    slope = (weights * centred * values).sum() / (weights * centred**2).sum()
    return slope, (weights * (values - slope * t)).sum() / weights.sum()


def _curves(model, protocol, time):
    """For an amplitude of 1, and a column of relaxation times in seconds."""
    if model == "mono":
        return np.exp(-protocol["te"] / time)
    if model == "ir":
        return abs(1 - 2 * np.exp(-protocol["ti"] / time))
    angle, recovery = np.radians(protocol["flip"]), np.exp(-protocol["tr"] / time)
    return np.sin(angle) * (1 - recovery) / (1 - recovery * np.cos(angle))


def mrax(model, protocol, steps, rate):
    """Adam on all voxels at once, each with a peak of 1. It compiles in every call, so that counts."""
    from mrax import library
    from mrax.core.loss_builder import run_fit
    from mrax.data_struct import DataSet, Quantity

    # The lowest, first and highest values of the amplitude, and of the relaxation time in ms.
    kind, make, time, amplitudes, times = {
        "mono": ("mse", library.make_t2_se_model, "t2", (0, 1.2, 10), (0.05, 20, 1000)),
        "ir": ("ir", library.make_t1_ir_model, "t1", (0, 1.1, 10), (10, 900, 10_000)),
        "vfa": ("vfa", library.make_t1_vfa_model, "t1", (0, 20, 100), (10, 1000, 10_000)),
    }[model]
    specs = {
        name: {"transform": "bounded", "bounds": (float(low), float(high)), "init": first}
        for name, (low, first, high) in {"amplitude": amplitudes, time: times}.items()
    }
    if model != "ir":
        specs["bias"] = {"trainable": False, "value": 0.0}
    decay, columns = make(param_overrides=specs), {}
    for name, values in protocol.items():
        title, scale, unit = ("flip_angle", 1, "deg") if name == "flip" else (name.upper(), 1e3, "ms")
        columns[title] = Quantity(np.float32(scale * values), unit)

    def fit(signals):
        peaks, shape, samples = signals.max(1), (len(signals) // 64, 64), signals.shape[1]
        experiment = library.build_default_experiment(kind, samples, shape, columns)
        data = DataSet(data=np.float32(signals.T / peaks).reshape(-1, *shape), name="scan")
        fields, _ = run_fit(experiment, decay, data, num_steps=steps, step_size=rate, chunk_size=steps)
        amplitude, milliseconds = (np.asarray(fields[name].values).reshape(-1, 1) for name in ("amplitude", time))
        expected = peaks[:, None] * amplitude * _curves(model, protocol, milliseconds / 1e3)
        return np.mean((expected - signals) ** 2, axis=1)

    return fit


def qmrpy(model, protocol):
    from qmrpy.models import T1VFA, T2Mono

    if model == "mono":
        decay, time = T2Mono(te_ms=1e3 * protocol["te"]), "t2_ms"
    else:
        decay, time = T1VFA(flip_angle_deg=protocol["flip"], tr_ms=1e3 * float(protocol["tr"])), "t1_ms"

    def mse(signal):
        found = decay.fit(signal)
        return np.mean((found["m0"] * _curves(model, protocol, found[time] / 1e3) - signal) ** 2)

    return lambda signals: np.array([mse(signal) for signal in signals])


if __name__ == "__main__":
    peer, model, settings, path = sys.argv[1:]
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, [max(os.sched_getaffinity(0))])
    warnings.simplefilter("ignore")
    protocol = dict(np.load(path))
    signals = protocol.pop("signals")
    fit = globals()[peer](model, protocol, *json.loads(settings))
    errors = fit(signals)  # compiles
    np.savez(path, seconds=min(timeit.repeat(lambda: fit(signals), number=1, repeat=2)), mse=errors)

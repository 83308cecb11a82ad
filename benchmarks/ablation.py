"""What each of the search's shortcuts buys: it is switched off in turn, and the fit is repeated."""

import collections
import contextlib
import dataclasses
import functools
import time
from unittest import mock

import numpy as np

import fitting
from fitting.engine import multistart
from fitting.execution import pools
from fitting.kernels import Contour
from fitting.models.builtin import tempered
from fitting.models.builtin.fractional import Fractional
from fitting.optimizers import transformations
from fitting.runtime import compiled

from .common import real_scan

_VOXELS, _ROUNDS = 8000, 5


def _screening(**changes):
    return mock.patch.object(multistart, "_SCREENING", dataclasses.replace(multistart._SCREENING, **changes))


def _candidates(model, **changes):
    usual = model.candidates
    return mock.patch.object(model, "candidates", lambda *arguments: usual(*arguments)._replace(**changes))


@contextlib.contextmanager
def _recompiled(patch, programs=collections.OrderedDict()):  # noqa: B006
    """For a switch inside a program, which the stored programs know nothing of."""
    with patch, mock.patch.dict("os.environ", JAXTEMPER_NO_CACHE="1"), mock.patch.object(compiled, "_loaded", programs):
        yield


_SWITCHES = {
    "nothing": contextlib.nullcontext,
    "the rate bins": lambda: _candidates(tempered.Tempered, share=1.0),
    "the dictionary's tangents": lambda: _candidates(tempered.Tempered, reach=None),
    "dropping hopeless starts": lambda: _candidates(Fractional, within=np.inf),
    "the incumbent loss": lambda: _screening(catch_up=0.0),
    "stopping on the predicted decrease": lambda: _screening(trusts_prediction=False),
    "second starts for precise data": lambda: mock.patch.object(multistart, "_PRECISE", 0.0),
    "finishing in float32": lambda: mock.patch.object(Contour, "rough_suffices_above", np.inf),
    "the uphill step": lambda: _recompiled(mock.patch.object(transformations, "_DETOUR_LIMIT", 0.0)),
}


def _data():
    for name in ("rat_brain_gre", "kidney_gre_siemens", "human_brain_se"):
        scan = real_scan(name)
        yield name, scan.signals[len(scan.best) :][:_VOXELS], scan.te
    rng, te = np.random.default_rng(0), np.arange(1, 16) * 0.0034
    alpha, tau, rho, omega = rng.uniform([0.6, 0.02, 0, 0], [1, 0.15, 15, 200], (_VOXELS, 4)).T
    clean = np.asarray(fitting.Tempered(1e4, tau**alpha, alpha, rho, omega)(te))
    yield "simulated, SNR 10,000", clean + rng.standard_normal(clean.shape), te


def _fit(signals, te):
    """The processor's time for a fit whose dictionaries are ready, and the MSEs."""
    pools._cached_fitter.cache_clear()
    fit = functools.partial(fitting.fit, te=te, bounds={"C": (0, np.inf)}, workers=1)
    fit(signals[:1000])
    start = time.process_time()
    return fit(signals)["tempered"].mse, time.process_time() - start


def ablation():
    """The switches take turns, so that all meet the same load on the machine."""
    for name, signals, te in _data():
        errors, times = {}, collections.defaultdict(list)
        for switch, patch in [*_SWITCHES.items()] * _ROUNDS:
            with patch():
                errors[switch], seconds = _fit(signals, te)
            times[switch].append(seconds)
        lowest = np.fmin.reduce(list(errors.values()))
        print(f"{name}: the time, and the voxels within 1% of the lowest MSE, without")
        for switch, mse in errors.items():
            ratio = np.median(np.divide(times[switch], times["nothing"]))
            print(f"  {switch:36}{ratio:5.2f} {np.mean(mse <= 1.01 * lowest):7.1%}")

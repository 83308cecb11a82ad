"""Diffusion shells at several echo times: each is scaled by the unweighted volumes of its own.

The models are multiplied by that factor. Dividing the data by it would give each shell another noise and noise floor.
"""

import dataclasses

import numpy as np

from ..common.messages import InputError
from ..data.protocol import Protocol
from ..data.shells import Shells
from ..planning.plan import Plan, is_scaled_by_echo_time
from .run import Run

# In s/mm². Scanners write up to this for no weighting, and lower the signal by less than 2% with it.
_MOST_FOR_NONE = 20.0
# Noise can make the ratio of two faint signals anything.
_LEAST, _MOST = 1e-3, 10.0
_MOST_VOXELS = 20_000


def scale_by_echo_time(run: Run) -> Run:
    """A0 is the signal at the shortest echo time. The unweighted shells of the others give the factors, and are then
    left out, since they would fit by construction."""
    plan, shells, protocol = run.plan, run.shells, run.plan.protocol
    if not shells or not is_scaled_by_echo_time(plan.models.values(), protocol):
        return run
    times, time_of = np.unique(protocol["te"], return_inverse=True)
    is_unweighted = protocol["b"] <= min(_MOST_FOR_NONE, protocol["b"].min() + 1)
    counts = np.array([protocol.counts * is_unweighted * (time_of == one) for one in range(len(times))])
    if len(lacking := times[counts.sum(1) == 0]):
        problem = (
            f"the echo time varies, and no volume at {', '.join(f'{1e3 * time:g}' for time in lacking)} ms has b = 0, "
            "so the loss to T2 cannot be told from diffusion"
        )
        if any(model.has_user_code for model in plan.models.values()):
            return run.warning(problem)
        raise InputError(f"{problem}; leave those volumes out, or take te out of the protocol to ignore it")

    signals, kept = run.data.signals, ~is_unweighted | (time_of == 0)
    means = signals[:, is_unweighted] @ (counts / counts.sum(1, keepdims=True))[:, is_unweighted].T.astype(run.floats)
    means = plan.likelihood.signal_with_mean(means)
    with np.errstate(invalid="ignore", divide="ignore"):
        factors = np.nan_to_num(means / means[:, :1], nan=1).clip(_LEAST, _MOST).astype(run.floats)
    signals = np.where(np.isfinite(means).all(1, keepdims=True), signals, np.nan)

    # A factor's own noise adds to that of a shell, by how much of the unweighted signal is left there.
    some = np.flatnonzero(means[:, 0] > 0)[:: 1 + len(means) // _MOST_VOXELS]
    left = signals[some].sum(0) / means[some].sum(0)[time_of] if len(some) else 0
    doubt = np.nan_to_num(left**2, posinf=0) * (time_of > 0) / counts.sum(1)[time_of]
    weights = (1 / (1 / protocol.counts + doubt)).round(2).clip(0.01)

    fitted = Protocol.of(dict(protocol), weights).take(kept)
    checked = Plan.checked(fitted, run.choices, plan.known)
    volumes = [shells.volumes[shell] for shell in np.flatnonzero(kept)]
    run = run.replace(
        plan=dataclasses.replace(checked, likelihood=plan.likelihood, has_loss=True),
        shells=Shells(fitted, volumes, shells.unweighted, shells.notes),
    )
    run = run.with_data(signals=signals[:, kept], protocol=checked.protocol, loss=factors[:, time_of[kept]])
    return run.noting(
        *(note for note in checked.notes if note not in plan.notes),
        f"each shell is scaled by the b = 0 of its own echo time, and A0 is the signal at {1e3 * times[0]:g} ms; "
        "the shells' weights allow for the noise of that scale",
    )

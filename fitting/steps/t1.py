"""What the T1 models must be told about the data: whether a recovery has kept its sign, and the unit of B1."""

import numpy as np

from ..common.messages import InputError, counted
from ..data.appearance import some_of
from ..data.data import volumes_of
from ..data.known import b1_unit
from ..models.builtin.vfa import vfa
from ..models.recovery import RecoveryModel
from .run import Run

# In peaks. Interpolation leaves smaller negative values than this in a magnitude.
_NEGLIGIBLE = 1e-3
_USUAL_B1_ERROR = 0.3


def find_polarity(run: Run) -> Run:
    """The user's word counts. Otherwise the data decide."""
    models = [task.model for task in run.plan.tasks if issubclass(task.model, RecoveryModel)]
    if not models or run.choices.use_phase:
        return run
    polarity = next(filter(None, (model.constants["polarity"] for model in models)), 0)
    if not polarity and (seen := _polarity_of_the_data(run)):
        found = "the signals have kept their sign" + ", upside down" * (seen < 0)
        if "polarity" in (run.choices.fix or {}):
            return run.warning(f"{found}, but polarity=0 fits them with a curve that is never negative")
        polarity, run = (
            seen,
            run.noting(f"{found}, and are fitted with it; if they are magnitudes, add --fix polarity=0"),
        )
    if not polarity:
        return run
    if run.choices.noise == "rician" or run.choices.noise_floor or not run.plan.likelihood.is_unbiased:
        raise InputError(
            "signed data have normal noise, and no noise floor; leave out --noise rician, --sigma and --noise-floor"
        )
    return run.replace(plan=run.plan.given(RecoveryModel, polarity=polarity))


def _polarity_of_the_data(run: Run) -> int:
    """Signed data reach far below 0, and never fall. Magnitudes fall to their null, where only noise or filtering can
    take them below 0."""
    volumes = volumes_of(run.data.signals, range(len(run.data.protocol)))
    signals = np.array([some_of(np.asarray(volume)) for volume in volumes])[run.plan.protocol.order]
    if np.iscomplexobj(signals):
        return 0
    signals = signals[:, np.isfinite(signals).all(0)].astype(float)
    polarity = -1 if signals[-1].sum() < min(0, signals[0].sum()) else 1
    lowest = (polarity * signals).min(0)
    depth, fall = np.linalg.norm(lowest.clip(max=0)), np.linalg.norm(polarity * signals[0] - lowest)
    return polarity if depth > max(fall, _NEGLIGIBLE * np.linalg.norm(abs(signals).max(0))) else 0


def scale_b1(run: Run) -> Run:
    """`vfa` takes a ratio. A map is 0 where B1 was not measured, so those voxels are not fitted."""
    if "B1" not in run.data.known or not any(issubclass(model, vfa) for model in run.plan.models.values()):
        return run
    b1 = np.where(run.data.known["B1"] > 0, run.data.known["B1"], np.nan)
    if not np.isfinite(b1).any():
        raise InputError("the B1 map is not above 0 in any of the voxels that are to be fitted")
    unit = b1_unit(typical := float(np.nanmedian(b1)))
    if abs(typical / unit - 1) > _USUAL_B1_ERROR:
        run = run.warning(
            f"B1 is typically {typical / unit:.2f}, which is far from 1; if the map holds flip angles, divide it by "
            "the nominal one"
        )
    notes = ["B1 is in percent, and was divided by 100"] * (unit > 1)
    if unmeasured := np.count_nonzero(run.data.known["B1"] <= 0):
        notes.append(f"B1 is not above 0 in {counted(int(unmeasured), run.thing)}, so it counts as NaN there")
    return run.with_data(known={**run.data.known, "B1": b1 / unit}).noting(*notes)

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


def find_polarity(run: Run) -> Run:
    """Signed data reach far below 0, and never fall. Magnitudes fall to their null, where only noise or filtering can
    take them below 0."""
    models = [task.model for task in run.plan.tasks if issubclass(task.model, RecoveryModel)]
    if not models or run.choices.use_phase or "polarity" in (run.choices.fix or {}):
        return run
    if given := next(filter(None, (model.constants["polarity"] for model in models)), 0):
        return run.replace(plan=run.plan.given(RecoveryModel, polarity=given))
    volumes = volumes_of(run.data.signals, range(len(run.data.protocol)))
    signals = np.array([some_of(np.asarray(volume)) for volume in volumes])[run.plan.protocol.order]
    if np.iscomplexobj(signals):
        return run
    signals = signals[:, np.isfinite(signals).all(0)].astype(float)
    polarity = -1 if signals[-1].sum() < min(0, signals[0].sum()) else 1
    lowest = (polarity * signals).min(0)
    depth, fall = np.linalg.norm(lowest.clip(max=0)), np.linalg.norm(polarity * signals[0] - lowest)
    if depth <= max(fall, _NEGLIGIBLE * np.linalg.norm(abs(signals).max(0))):
        return run
    found = "the signals have kept their sign" + ", upside down," * (polarity < 0)
    return run.replace(plan=run.plan.given(RecoveryModel, polarity=polarity)).noting(
        f"{found} and are fitted with it; --fix polarity=0 would take them for magnitudes"
    )


def scale_b1(run: Run) -> Run:
    """`vfa` takes a ratio. A map is 0 where B1 was not measured, so those voxels are not fitted."""
    if "B1" not in run.data.known or not any(issubclass(model, vfa) for model in run.plan.models.values()):
        return run
    b1 = np.where(run.data.known["B1"] > 0, run.data.known["B1"], np.nan)
    if not np.isfinite(b1).any():
        raise InputError("the B1 map is not above 0 in any of the voxels that are to be fitted")
    unit = b1_unit(float(np.nanmedian(b1)))
    notes = ["B1 is in percent, and was divided by 100"] * (unit > 1)
    if unmeasured := np.count_nonzero(run.data.known["B1"] <= 0):
        notes.append(f"B1 is not above 0 in {counted(int(unmeasured), run.thing)}, so it counts as NaN there")
    return run.with_data(known={**run.data.known, "B1": b1 / unit}).noting(*notes)

"""A diffusion scan is fitted by the mean of each shell."""

import numpy as np

from ..common.messages import InputError
from ..data.data import volumes_of
from ..data.shells import find_shells
from ..noise.estimates import RepeatedVolumes
from .run import Run


def group_shells(run: Run) -> Run:
    """This needs only the protocol, so the plan can be made, and the voxels chosen, before a volume is read."""
    protocol, max_b = run.data.protocol, run.choices.max_b
    if "b" not in protocol.varying or run.choices.use_phase:
        if max_b is not None:
            raise InputError("max_b (--max-b) chooses among the b-values of magnitudes, and these data have none")
        return run
    shells = find_shells(protocol, max_b)
    return run.replace(shells=shells).noting(*shells.notes)


def average_shells(run: Run) -> Run:
    """Shells are usually interleaved, so the volumes are read once, and each is added to its shell's sum."""
    if not run.shells:
        return run
    signals, (protocol, volumes, _) = run.data.signals, run.shells
    shell_of = {index: shell for shell, indices in enumerate(volumes) for index in indices}
    unweighted, last = int(protocol["b"].argmin()), int(protocol["b"].argmax())
    sums, negative = np.zeros((len(volumes), signals.shape[0]), run.floats), np.zeros(signals.shape[0], np.float32)
    repeated = RepeatedVolumes()
    for index, values in zip(sorted(shell_of), volumes_of(signals, sorted(shell_of)), strict=True):
        with np.errstate(invalid="ignore", over="ignore"):
            sums[shell_of[index]] += values
        # Volumes at b = 0 have no direction, so they differ by noise alone.
        if shell_of[index] == unweighted and protocol["b"].min() == 0:
            repeated.add(values)
        if shell_of[index] == last:
            negative += values < 0
    sums /= np.array([[len(indices)] for indices in volumes], run.floats)
    noise = run.data.noise._replace(
        repeats=repeated.repeats(sums[unweighted]), negative_share=negative / len(volumes[last])
    )
    return run.with_data(signals=sums.T, protocol=run.plan.protocol, noise=noise)

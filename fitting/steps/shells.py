"""A diffusion scan is fitted by the mean of each shell."""

import numpy as np

from ..common.messages import InputError
from ..data.data import volumes_of
from ..data.shells import find_shells
from ..noise.estimates import RepeatedVolumes, has_a_floor
from .run import Run


def has_shells(run: Run) -> bool:
    """Whether these are the magnitudes of a diffusion scan."""
    return "b" in run.data.protocol.varying and not run.choices.use_phase


def group_shells(run: Run) -> Run:
    """This needs only the protocol."""
    choices = run.choices
    if not has_shells(run):
        if choices.max_b is not None:
            raise InputError("max_b (--max-b) chooses among the b-values of magnitudes, and these data have none")
        return run
    shells = find_shells(run.data.protocol, choices.max_b, run.checked.left_out, choices.shells)
    return run.replace(shells=shells).noting(*shells.notes)


def average_shells(run: Run) -> Run:
    """Shells are usually interleaved, so the volumes are read once, and each is added to its shell's sum."""
    if not run.shells:
        return run
    signals, (protocol, volumes, unweighted, _) = run.data.signals, run.shells
    shell_of = {index: shell for shell, indices in enumerate(volumes) for index in indices}
    last, repeated = int(protocol["b"].argmax()), RepeatedVolumes()
    # Unweighted volumes differ by noise alone, or nearly so if their b-values differ.
    kinds = {i: round(run.data.protocol["b"][i]) for i in unweighted if i not in run.checked.no_repeats}
    kinds = kinds if len(set(kinds.values())) < len(kinds) else dict.fromkeys(kinds, 0)
    sums, negative = np.zeros((len(volumes), signals.shape[0]), run.floats), 0
    for index, values in zip(sorted(shell_of), volumes_of(signals, sorted(shell_of)), strict=True):
        with np.errstate(invalid="ignore", over="ignore"):
            sums[shell_of[index]] += values
        if index in kinds:
            repeated.add(values, kinds[index])
        if shell_of[index] == last:
            negative += int(np.count_nonzero(values < 0))
    sums /= np.array([[len(indices)] for indices in volumes], run.floats)
    share = negative / max(1, len(volumes[last]) * signals.shape[0])
    repeats = repeated.repeats(sums[protocol["b"].argmin()])
    noise = run.data.noise._replace(
        repeats=repeats, negative_share=share, has_floor=has_a_floor(share, sums[last], repeats)
    )
    return run.with_data(signals=sums.T, protocol=run.plan.protocol, noise=noise)

"""A look at the volumes of a diffusion scan before they are averaged.

What is unambiguous is corrected, with a note. Other volumes that disagree are named.
"""

import itertools
from collections.abc import Iterable

import numpy as np

from ..common.arrays import moduli
from ..common.messages import InputError
from ..data.agreement import Levels
from ..data.appearance import mask_of_peaks
from ..data.data import Source, volumes_of
from ..data.protocol import Protocol
from ..data.runs import find_runs
from ..data.shells import MOST_UNWEIGHTED, Shells, find_shells
from .run import Run
from .shells import has_shells

_FEWEST_VOXELS, _MOST_VOXELS = 100, 20_000
# Vectors that are written with two decimals have squared lengths this near to 1.
_ROUNDING = 0.04


def check_volumes(run: Run) -> Run:
    """In a few voxels, noise and the fibres' directions would hide any fault, so those are not checked."""
    if not has_shells(run) or not (tissue := _tissue(run)):
        return run
    run = _leave_out_empty(_use_directions(run, tissue), tissue)
    run, tissue = _scale_runs(run, tissue)
    return _name_outliers(run, tissue)


def _tissue(run: Run) -> Levels | None:
    data = run.data
    voxels = np.arange(np.prod(data.signals.shape[:-1])) if data.mask is None else np.flatnonzero(data.mask)
    if len(voxels) < _FEWEST_VOXELS:
        return None
    # An odd stride does not follow the rows of an image whose size is even.
    places = np.unravel_index(voxels[:: 1 + 2 * (len(voxels) // (2 * _MOST_VOXELS))], data.signals.shape[:-1])
    volumes = volumes_of(data.signals, range(len(data.protocol)))
    values = np.stack([moduli(volume[places]) for volume in volumes], axis=1).astype(float)
    values[:, ~np.isfinite(values).any(0)] = 0
    values = values[np.isfinite(values).all(1)]
    if not (values.mean(1) > 0).any():
        return None
    values = values[mask_of_peaks(values.mean(1))]
    return Levels(values) if len(values) >= _FEWEST_VOXELS else None


def _shells(run: Run) -> Shells:
    return find_shells(run.data.protocol, None, run.checked.left_out)


def _use_directions(run: Run, tissue: Levels) -> Run:
    """A vector's squared length may scale its b-value, and a vector of 0 marks a volume that has no direction."""
    protocol, directions = run.data.protocol, (run.data.source or Source()).directions
    if directions is None:
        return run
    b, squares = protocol["b"], (directions**2).sum(1)
    has_direction, is_weighted = squares > 1e-6, b > MOST_UNWEIGHTED
    if not (has_direction & is_weighted).any():  # as in trace-weighted images
        return run

    if (abs(squares - 1) > _ROUNDING)[has_direction & is_weighted].any():
        scaled, volumes = np.where(has_direction, b * squares, b), np.flatnonzero(has_direction | ~is_weighted)
        if tissue.scatter_about_a_decay(scaled, volumes) < tissue.scatter_about_a_decay(b, volumes) / 2 - 0.005:
            b = scaled.round(1)
            run = run.noting("each b-value was scaled by the squared length of its vector, as the signals bear out")
        else:
            run = run.warning(
                "the gradient vectors' lengths are not all 1; the b-values were used as they are, since the signals "
                "do not show that the lengths scale them"
            )

    lacking, unweighted = np.flatnonzero(is_weighted & ~has_direction), np.flatnonzero(~is_weighted)
    if len(lacking) and protocol.varying == ("b",):
        # Without any that are listed as such, the brightest of these may be unweighted.
        bright = unweighted if len(unweighted) else lacking[[tissue.means[lacking].argmax()]]
        are_unweighted = tissue.are_unweighted(lacking, b, bright)
        b = np.where(np.isin(range(len(b)), lacking[are_unweighted]), b[unweighted].min(initial=0), b)
        if are_unweighted.any():
            volumes_named = _named(run, lacking[are_unweighted])
            run = run.noting(f"taken as unweighted, for a vector of 0 and an unweighted brightness: {volumes_named}")
        if len(computed := lacking[~are_unweighted]):
            run = _without(run, computed).noting(
                f"left out as computed images, for a b-value without a direction: {_named(run, computed)}"
            )
    return run.with_data(protocol=Protocol.of({**protocol, "b": b}, protocol.weights))


def _leave_out_empty(run: Run, tissue: Levels) -> Run:
    empty = tissue.empty(_shells(run))
    if not len(empty):
        return run
    run, fault = _without(run, empty), f"nothing, or only noise, is in {_named(run, empty)}"
    try:
        _shells(run)
    except InputError:
        raise InputError(f"{fault}, and the other volumes are fewer than 2 shells") from None
    return run.warning(f"{fault}, which the fit leaves out")


def _scale_runs(run: Run, tissue: Levels) -> tuple[Run, Levels]:
    data, shells = run.data, _shells(run)
    runs = find_runs(tissue, shells, data.source.names if data.grid and data.source else ())
    if not runs:
        return run, tissue
    level = tissue.means[runs.unweighted[runs.brightest]].mean()
    signals = runs.scaled(data.signals, level)
    weights = data.protocol.counts * runs.weights(shells, tissue.means)
    run = run.with_data(
        signals=signals if data.grid else np.stack(list(signals.read(range(len(weights)))), axis=-1),
        protocol=Protocol.of(dict(data.protocol), weights.round(2).clip(0.01)),
    )
    # Scaling changed the noise of the other runs.
    unlike = set(shells.unweighted) - set(runs.unweighted[runs.brightest]) if runs.by_voxel else set()
    run = run.replace(checked=run.checked._replace(is_scaled=True, no_repeats=frozenset(unlike)))

    listed = "; ".join(f"{_spans(_numbers(run, one))} at {gain:.0%}" for one, gain in zip(*runs[::2], strict=True))
    how = " voxel by voxel, so its shells count for fewer volumes" if runs.by_voxel else ""
    said = (
        f"the unweighted volumes differ from run to run (volumes {listed}), as with another gain or echo time; each "
        f"run was scaled by its own{how}"
    )
    # One volume to a run might itself be at fault.
    run = run.noting(said) if min(map(len, runs.unweighted)) > 1 else run.warning(said)
    return run, Levels(np.asarray(runs.scaled(tissue.values, level), float))


def _name_outliers(run: Run, tissue: Levels) -> Run:
    shells, checked = _shells(run), run.checked
    outliers = tissue.outliers(shells, (run.data.source or Source()).directions)
    if run.choices.max_b is not None:
        outliers = outliers[run.data.protocol["b"][outliers] <= 1.05 * run.choices.max_b]
    if not len(outliers):
        return run
    others = np.setdiff1d(range(len(tissue.means)), outliers)
    cure = "check the order of the b-values, and give any joined runs as separate files"
    if sum(not set(shell).isdisjoint(others) for shell in shells.volumes) > 1:
        cure += "; or else leave them out" + f" with --volume {_spans(_numbers(run, others))}" * bool(run.data.grid)
    checked = checked._replace(has_outliers=True, no_repeats=checked.no_repeats | set(outliers.tolist()))
    return run.replace(checked=checked).warning(
        f"the brightness of {_named(run, outliers)} does not match the b-values or the other volumes of the shell, "
        f"which distorts D and α; {cure}"
    )


def _without(run: Run, volumes: np.ndarray) -> Run:
    return run.replace(checked=run.checked._replace(left_out=run.checked.left_out | set(volumes.tolist())))


def _numbers(run: Run, volumes: Iterable[int]) -> list[int]:
    """As the user counts them, before --volume."""
    numbers = (run.data.source or Source()).numbers
    return [numbers[index] if numbers else int(index) for index in volumes]


def _named(run: Run, volumes: np.ndarray) -> str:
    return f"volume{'s' * (len(volumes) > 1)} {_spans(_numbers(run, volumes))} (counting from 0)"


def _spans(numbers: list[int]) -> str:
    """Such as 0,4-6."""
    groups = itertools.groupby(enumerate(numbers), lambda pair: pair[1] - pair[0])
    spans = [[number for _, number in group] for _, group in groups]
    return ",".join(f"{span[0]}-{span[-1]}" if len(span) > 1 else str(span[0]) for span in spans)

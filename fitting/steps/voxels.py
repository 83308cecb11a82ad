"""From the data as they were given to the plan, and to one row of signals for each voxel that is fitted."""

import functools
from collections.abc import Callable

import jax
import numpy as np

from ..common.arrays import moduli
from ..common.messages import InputError
from ..data import appearance
from ..data.appearance import automatic_mask, mask_of_peaks
from ..data.data import Stack, gather, volumes_of
from ..planning.plan import Plan
from .run import Run


def make_plan(run: Run) -> Run:
    """Check the models, and their bounds, against the protocol and the known maps."""
    data = run.data
    protocol = run.shells.protocol if run.shells else data.protocol
    plan = Plan.checked(protocol, run.choices, tuple(data.known), data.source and data.source.echo_times)
    run = run if run.shells else run.with_data(protocol=plan.protocol)
    return run.replace(plan=plan).noting(*plan.notes).warning(*protocol.doubts())


def choose_voxels(run: Run) -> Run:
    """Those of an image's mask, or all those of an array."""
    data, shape, choices = run.data, run.data.signals.shape[:-1], run.choices
    if data.grid:
        run = run.replace(image=data)
        if not run.plan.is_signed:
            appearance.require_magnitudes(data)
        mask = _mask(run) if data.mask is None else data.mask
        phase = None if data.phase is None else masked(data.phase, mask)
        run = run.with_data(signals=masked(data.signals, mask), phase=phase, mask=mask)
        if choices.use_phase or choices.neighbours:
            run = run.replace(places=np.argwhere(mask.T)[:, ::-1].astype(np.int32))
        return _as_rows(run, functools.partial(gather, mask=mask))

    if choices.neighbours and (data.source or not 2 <= len(shape) <= 3):
        these = "a table's curves have none" if data.source else f"these signals have the shape {data.signals.shape}"
        raise InputError(f"neighbours need an image, of shape (x, y, samples) or (x, y, z, samples), but {these}")
    if choices.phase_planes and not data.source and not (choices.use_phase and 1 <= len(shape) <= 3):
        raise InputError("phase_planes needs use_phase, and signals that are an image: (x, y, z, echoes) or fewer")
    if choices.neighbours or (choices.phase_planes and not data.source):
        run = run.replace(places=np.argwhere(np.ones((*shape, 1, 1)[:3], bool)))
    signals = data.signals if choices.use_phase else moduli(data.signals)
    return _as_rows(run.with_data(signals=signals.reshape(-1, len(data.protocol))), np.ravel)


def _as_rows(run: Run, chosen: Callable[[np.ndarray], np.ndarray]) -> Run:
    """All else that has a value for each voxel."""
    data = run.data
    known, labels, level = jax.tree.map(chosen, (dict(data.known), data.labels, data.noise.level))
    return run.with_data(known=known, labels=labels, noise=data.noise._replace(level=level))


def _mask(run: Run) -> np.ndarray:
    if run.plan.decays:
        return automatic_mask(*previews(run))
    return mask_of_peaks(
        functools.reduce(np.fmax, map(abs, volumes_of(run.data.signals, range(len(run.data.protocol)))))
    )


def masked(image: np.ndarray | Stack, mask: np.ndarray) -> Stack:
    """Its voxels in the mask, still unread."""
    shape = int(mask.sum()), image.shape[-1]
    return Stack(shape, lambda indices: (gather(volume, mask) for volume in volumes_of(image, indices)))


def previews(run: Run) -> list[np.ndarray]:
    """The first, the second and the last sample of the image, which show where the tissue and the air are. They are
    single volumes, since the mean of a shell has less noise in its air than any image had."""
    rows = run.plan.protocol.order[[0, 1, -1]].tolist()
    indices = [run.shells.volumes[row][0] for row in rows] if run.shells else rows
    volumes = dict(zip(sorted(indices), volumes_of(run.image.signals, sorted(indices)), strict=True))
    return [volumes[index] for index in indices]


def read_signals(run: Run) -> Run:
    """Into memory, if they are not there yet."""
    run = run.with_data(signals=np.asarray(run.data.signals))
    if run.data.grid and run.plan.protocol.is_echo_train and not run.plan.is_signed:
        appearance.require_only_echoes(run.data)
    return run


def join_phase(run: Run) -> Run:
    """An image's phase joins its magnitudes only now, since a ceiling shows in their exact values."""
    magnitudes, phase = run.data.signals, run.data.phase
    if phase is None or not run.choices.use_phase:
        return run
    signals = np.empty(magnitudes.T.shape, np.complex64)
    for echo, magnitude, angles in zip(signals, magnitudes.T, volumes_of(phase, range(len(signals))), strict=True):
        with np.errstate(invalid="ignore"):
            echo.real, echo.imag = magnitude * np.cos(angles), magnitude * np.sin(angles)
    return run.with_data(signals=signals.T, phase=None)

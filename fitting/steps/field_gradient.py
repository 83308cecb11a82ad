"""The loss of signal to a field gradient, by which every model is then multiplied.

`fitting.field` needs SciPy, which is slow to import, so these functions import it when they run.
"""

import dataclasses
from concurrent.futures import Executor, ThreadPoolExecutor
from typing import Any

import numpy as np

from ..common.arrays import phasors
from ..common.messages import InputError, counted
from ..data.data import scatter, volumes_of
from ..execution.resources import allowed_cores
from ..phase.planes import FEWEST_VOXELS
from ..planning.maps import DROPOUT, FIELD_SPREAD
from .run import Run

# A voxel is marked if the root mean square of its loss over the echoes is below this.
_LEAST_LEFT = 0.5
# Each holds a block of lines, and more would mostly wait for the interpreter.
_MOST_THREADS = 4
_STAND_IN = "so α and ω may absorb it; the model sinc stands in for it"


def check_field_map(run: Run) -> Run:
    """Refuse one that cannot be used."""
    if run.data.field_map is None:
        return run
    if not run.choices.field_gradient:
        raise InputError("a field map serves only to correct for the field gradient; leave out one of the two options")
    if not _has_gradient_echoes(run):
        raise InputError("a field map corrects a train of gradient echoes, and this scan is not one")
    return run


def _has_gradient_echoes(run: Run) -> bool:
    return run.plan.protocol.is_echo_train and run.settings.sequence != "spin echo"


def find_field_loss(run: Run) -> Run:
    """From the field map, or else from the phase. Voxels outside the mask count as neighbours too."""
    data = run.data
    has_field = data.field_map is not None or run.choices.use_phase
    if not (run.choices.field_gradient and has_field and data.grid and _has_gradient_echoes(run)):
        return run
    if len(data.signals) < FEWEST_VOXELS:
        return run.noting(f"the field gradient was not corrected: that needs {FEWEST_VOXELS} voxels in the mask")
    with ThreadPoolExecutor(min(run.resources.workers or allowed_cores(), _MOST_THREADS)) as threads:
        return _with_losses_along(_axes(run, threads), run)


def _with_losses_along(axes: dict[int, Any], run: Run) -> Run:
    from ..field.axis import FEWEST_ENCODED, FILTERS, SLICES

    data, settings = run.data, run.settings
    across, times = settings.slice_axis, run.plan.protocol["te"]
    kinds: dict[int, Any] = {number: FILTERS for number in axes if data.mask.shape[number] >= FEWEST_ENCODED}
    if across in axes and settings.encoding != "3D":
        kinds[across] = SLICES if settings.encoding else (*kinds.get(across, ()), *SLICES)
    expects_slices = settings.encoding == "2D" or (settings.encoding is None and data.field_map is not None)

    losses: dict[int, np.ndarray] = {}
    choices, magnitudes = {}, abs(data.signals)
    in_plane = sorted(kinds.keys() - {across})
    for turn, number in enumerate([across, *in_plane, across]):
        # The slice's profile is estimated again if it may have stood in for a loss within the slice.
        if number in kinds and (number != across or turn == 0 or losses.keys() - {across}):
            losses.pop(number, None)
            others = _product(losses.values(), magnitudes.shape)
            choices[number] = axes[number].choose(
                kinds[number], magnitudes, others, times, number == across and expects_slices
            )
            losses |= {number: axes[number].loss(choices[number], times)} if choices[number] else {}

    record: dict[str, Any] = {
        "source": "the phase" if data.field_map is None else "a field map",
        "slice_axis": "ijk"[across],
    }
    profiles = {"ijk"[number]: choice for number, choice in sorted(choices.items()) if choice}
    record |= {"axes": {name: _described(choice) for name, choice in profiles.items()}}
    run = run.replace(field_gradient=record).noting(*_notes(run, across in axes, choices.get(across), profiles))
    if across in axes:
        smoothing = choices[across].smoothing if choices.get(across) else 0.0
        spread = axes[across].in_rows(axes[across].spread(smoothing))
        run = run.with_maps({FIELD_SPREAD.name: spread.astype(run.floats)})
    return _with_loss(run, _product(losses.values(), magnitudes.shape)) if losses else run


def _axes(run: Run, threads: Executor) -> dict[int, Any]:
    """An `Axis` for each that has more than one voxel."""
    from ..field.axis import Axis
    from ..field.differences import Differences

    data, protocol, across = run.data, run.plan.protocol, run.settings.slice_axis
    times, rows = (
        protocol.in_order.positions,
        scatter(np.arange(1, len(data.signals) + 1, dtype=np.int32), data.mask) - 1,
    )
    amplitude = np.nan_to_num(abs(next(volumes_of(run.image.signals, protocol.order[:1].tolist())))).astype(np.float32)
    image = _whole_image(run) if data.field_map is None else None
    spacing = run.settings.slice_spacing or np.linalg.norm(data.grid.affine[:3, across]) * data.grid.is_placed
    thickness = (
        run.settings.slice_thickness / spacing
        if run.settings.slice_thickness and spacing and run.settings.encoding != "3D"
        else 1.0
    )

    typical = np.nanmedian(abs(data.signals[:: 1 + len(data.signals) // 4096]), axis=0)[protocol.order]

    def along(number: int) -> Axis:
        order = [*(other for other in range(3) if other != number), number]
        if image is None:
            differences = Differences.of_map(data.field_map.transpose(order), amplitude.transpose(order), times)
        else:
            differences = Differences.of_signals(image.transpose(*order, 3), times)
            if run.planes and run.planes.is_by_slice:
                differences = differences.less_a_plane(order.index(2), is_tilted=number == 2)
        in_plane = np.not_equal(order, across)
        return Axis(
            amplitude.transpose(order),
            differences,
            rows.transpose(order),
            in_plane,
            thickness if number == across else 1.0,
            None if image is None else (times, typical),
            threads,
        )

    numbers = np.flatnonzero(np.array(rows.shape) > 1).tolist()
    return dict(zip(numbers, threads.map(along, numbers), strict=True))


def _whole_image(run: Run) -> np.ndarray:
    """Complex, with its echoes in order of time, and without the planes."""
    whole, order = run.image, run.plan.protocol.order
    image, echoes = np.empty((len(order), *whole.signals.shape[:-1]), np.complex64), range(len(order))
    volumes = zip(volumes_of(whole.signals, echoes), volumes_of(whole.phase, echoes), strict=True)
    for echo, (magnitude, phase) in enumerate(volumes):
        angles = np.asarray(phase - run.planes.on_grid(phase.shape, echo) if run.planes else phase, np.float32)
        with np.errstate(invalid="ignore"):
            volume = magnitude * phasors(angles)
        image[np.argsort(order)[echo]] = np.where(np.isfinite(volume), volume, 0)
    image *= np.float32(1 / (abs(image[0]).max() or 1))
    return np.moveaxis(image, 0, -1)


def _product(losses: Any, shape: tuple[int, ...]) -> np.ndarray:
    product = np.ones(shape, np.float32)
    for loss in losses:
        product = product * loss
    return product


def _with_loss(run: Run, loss: np.ndarray) -> Run:
    loss = loss if run.choices.use_phase else abs(loss)
    is_lost = np.mean(abs(loss) ** 2, axis=1) < _LEAST_LEFT**2
    run = run.replace(plan=dataclasses.replace(run.plan, has_loss=True)).with_data(loss=loss)
    run = run.replace(field_gradient={**run.field_gradient, "dropout_share": is_lost.mean()})
    if is_lost.any():
        run = run.warning(
            f"the field gradient leaves too little signal in {counted(int(is_lost.sum()), 'voxel')}; the map "
            f"{DROPOUT.name} marks them"
        )
    return run.with_maps({DROPOUT.name: is_lost.view(np.uint8)})


def _described(choice: Any) -> dict[str, Any]:
    return {
        "profile": choice.profile.describe(),
        **choice.profile._asdict(),
        "smoothing": choice.smoothing,
        "gain": choice.gain,
    }


def _notes(run: Run, has_slices: bool, across: Any, profiles: dict[str, Any]) -> list[str]:
    notes = [
        f"the loss to the field gradient along axis {name} is allowed for, as in {choice.profile.describe()}"
        for name, choice in profiles.items()
    ]
    if not has_slices:
        notes.append(f"the field gradient across a single slice cannot be known, {_STAND_IN}")
    elif not across:
        cure = "" if run.settings.encoding else "; MRAcquisitionType in a sidecar would say how they are encoded"
        notes.append(f"the decays show no loss to the field gradient across the slices, so none is applied{cure}")
    if has_slices and run.data.field_map is None and run.planes and run.planes.is_by_slice:
        notes.append(
            f"the phase has lost the part of the field gradient that is smooth over a whole slice, {_STAND_IN}"
        )
    return notes

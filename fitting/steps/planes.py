"""The phase as the scanner left it: look for signs that it is spoilt, and take out what was added to each echo."""

import numpy as np

from ..execution.chunks import ChunkRunner
from ..linear import Scale
from ..linear.complex_amplitude import period
from ..models.coordinates import evenly_chosen
from ..phase.bend import doubt_of_the_frequency, share_the_bend
from ..phase.line import trend, typical_frequency, without_a_line
from ..phase.linearised import Linearised, linearised
from ..phase.planes import (
    FEWEST_VOXELS,
    MOST_ECHOES,
    Planes,
    Sample,
    Signals,
    bright_voxels,
    straight_planes,
)
from .fat import WATER_FAT, fits_fat
from .posterior import with_interval
from .run import Run

_NO_PLANES = (
    f"the scanner's phase was left in: that needs {FEWEST_VOXELS} bright voxels, and 3 to {MOST_ECHOES} echoes "
    "of one train"
)
_VOXELS_AT_ONCE, _SAMPLE_FOR_THE_BEND = 2**15, 768
# In simulated tissue that is not exponential, the error of the loss's logarithm has an RMS of half this share. It is up
# to twice as large where the loss raised the likelihood by less than this gain.
_DOUBT_OF_THE_LOSS, _CLEAR_GAIN = 0.3, 0.2
# Filtered phase stays this close to 0, as the mean of its cosine, at every echo.
_FILTERED = 0.9
# Phase singularities for each thousand bright voxels, at the same places in the first two echoes.
_SINGULAR = 0.25


def remove_planes(run: Run) -> Run:
    """The planes are found together with the curves of a sample of voxels, which the workers fit."""
    is_asked = run.choices.use_phase and run.choices.phase_planes
    if run.places is None or not is_asked or "te" not in run.plan.protocol.varying:
        return run
    protocol, times = run.plan.protocol, run.plan.protocol.in_order.positions
    has_echoes = protocol.is_echo_train and 3 <= len(times) <= MOST_ECHOES
    if not has_echoes or len(bright_voxels(run.data.signals)) < FEWEST_VOXELS:
        return run.noting(_NO_PLANES)

    with run.workers(warm_up=not (run.data.grid and run.choices.field_gradient)) as workers:
        # Fat's phase may turn either way. A scan of the other convention is the complex conjugate.
        signs = (1, -1) if fits_fat(run.plan) else (1,)
        tries = [(sign, *_straight_planes(run, workers, sign)) for sign in signs]
    sign, planes, sample, found = min(tries, key=lambda one: one[3].log_error)

    corrected, strength = planes.removed_from(sample.signals, sample.places), sample.strength(found)
    slices = sample.places[:, 2] * planes.is_by_slice
    lineless = [
        without_a_line(terms, times, strength, typical_frequency(corrected[slices == number], times))
        for number, terms in enumerate(planes.terms)
    ]
    planes = planes._replace(terms=sign * np.array([terms for terms, _ in lineless]))
    run = run.replace(doubts={"frequency": doubt_of_the_frequency(planes, times, strength)})
    if not planes.is_by_slice:
        run = run.warning(*_about_the_field(run, planes, strength, sign * lineless[0][1]))
    return _with_planes(run, planes)


def _straight_planes(run: Run, workers: ChunkRunner, sign: int) -> tuple[Planes, Sample, Linearised]:
    run = run if sign > 0 else run.with_data(signals=run.data.signals.conj())
    label = WATER_FAT if fits_fat(run.plan) else run.plan.tasks[0].label
    return straight_planes(
        run.data.signals, run.places, run.plan.protocol, lambda voxels: _sample(run, workers, voxels), label
    )


def return_the_bend(run: Run) -> Run:
    """The planes give back what bend the tissue's own precession explains. The models must first have their loss to
    the field gradient, or they would bend to stand in for it."""
    tasks = [task for task in run.plan.tasks if task.bounds.shape.is_complex]
    if not (run.planes and tasks):
        return run
    straight = run.planes.at_echoes(run.plan.protocol.order)
    with run.workers() as workers:
        voxels = evenly_chosen(bright_voxels(run.data.signals), _SAMPLE_FOR_THE_BEND)
        sample = _sample(run, workers, voxels)
        acquired = straight._replace(terms=-straight.terms).removed_from(sample.signals, sample.places)
        deeper = None if run.data.loss is None else _sample(run, workers, voxels, _doubt_of_the_loss(run))
        bend = share_the_bend(
            straight, sample._replace(signals=acquired), tasks[-1], deeper and deeper._replace(signals=acquired)
        )
    run = run.replace(doubts={**run.doubts, **bend.doubts}, phase={**run.phase, "is_open": bend.is_open})
    return _with_planes(run, bend.planes) if bend.planes.is_joint else run


def _doubt_of_the_loss(run: Run) -> float:
    gain = sum(axis["gain"] for axis in run.field_gradient["axes"].values())
    return _DOUBT_OF_THE_LOSS * (1 + float(np.exp(-max(gain, 0) / _CLEAR_GAIN)))


def allow_for_the_planes(run: Run) -> Run:
    """An error of the planes, or of the slice profile, is shared by all voxels, so no voxel's own fit shows it. It
    is added to both ends of each interval."""
    maps = {}
    for label, (_, bounds, _) in run.plan.reported.items():
        for name in (*bounds.model.declared, "frequency") if run.doubts else ():
            key, parameter = f"{label}_{name}", bounds.model.declaration(name)
            doubt = float(run.doubts.get(key, 0) + run.doubts["frequency"] * (name == "frequency"))
            if not doubt > 0:
                continue
            maps[f"{key}_sd"] = np.hypot(run.maps[f"{key}_sd"], doubt / 2 * (run.maps[key] if parameter.log else 1))
            if f"{key}_median" in run.maps:
                to, back = (np.log, np.exp) if parameter.log else (np.asarray, np.asarray)
                low, high = (to(run.maps[f"{key}_{end}"]) for end in ("low", "high"))
                maps |= with_interval(run, label, name, back(low - doubt), back(high + doubt))
    return run.with_maps({name: values.astype(run.floats) for name, values in maps.items()})


def _sample(run: Run, workers: ChunkRunner, voxels: np.ndarray, deeper: float = 0.0) -> Sample:
    """The logarithm of their loss to the field gradient is `deeper` by this share."""
    voxels = run.by_level(voxels)
    chunk, order = run.voxels().rows(voxels), run.plan.protocol.order
    if chunk.loss and deeper:
        chunk = chunk._replace(loss=chunk.loss._replace(exact=chunk.loss.exact * abs(chunk.loss.exact) ** deeper))

    def linearise(corrected: Signals, label: str) -> Linearised:
        return workers.joined(linearised, [chunk._replace(signals=corrected[:, np.argsort(order)])], label)

    return Sample(chunk.signals[:, order].astype(complex), run.places[voxels], linearise)


def _with_planes(run: Run, in_order: Planes) -> Run:
    """With these taken out of its signals, in place of any earlier ones."""
    planes, signals = in_order.at_echoes(np.argsort(run.plan.protocol.order)), run.data.signals
    change = planes._replace(terms=planes.terms - run.planes.terms) if run.planes else planes
    corrected = np.empty_like(signals)
    for block in (slice(start, start + _VOXELS_AT_ONCE) for start in range(0, len(signals), _VOXELS_AT_ONCE)):
        corrected[block] = change.removed_from(signals[block], run.places[block])
    return run.replace(planes=planes).with_data(signals=corrected)


def _about_the_field(run: Run, planes: Planes, strength: np.ndarray, centre: float) -> list[str]:
    bounds, found = run.plan.tasks[0].bounds, []
    times, (low, high) = bounds.protocol.positions, bounds.linear_limits(Scale(np.ones(1), np.ones(1)))["frequency"]
    if not period(times) and low < high and not low <= centre <= high:
        half = (high - low) / 2
        found.append(
            f"the field is near {centre:.0f} Hz, outside the band from {low:.0f} to {high:.0f} Hz that is searched; "
            f"add --bounds frequency={centre - half:.0f}:{centre + half:.0f}"
        )
    alternation = abs(trend(planes.terms[0, :, 0], times, strength, 1)[1][0])
    if period(times) and (alternation > np.pi / 4 or abs(centre) > period(times) / 3):
        found.append(
            f"the field was taken to be near {centre:.0f} Hz, and the phase of odd and even echoes to differ by "
            f"±{alternation:.2f} rad; a field {period(times) / 2:.0f} Hz away, with ±{np.pi / 2 - alternation:.2f} "
            "rad, would look the same"
        )
    return found


def check_phase(run: Run) -> Run:
    """Warn of an image whose phase has been spoilt."""
    signals, places = run.data.signals, run.places
    if not (run.choices.use_phase and run.data.grid) or len(bright := bright_voxels(signals)) < FEWEST_VOXELS:
        return run
    sample = signals[bright]
    if (sample.real.sum(0) / abs(sample).sum(0) > _FILTERED)[: max(2, len(sample.T) // 2)].all():
        return run.warning(
            "the phase is near 0 everywhere, as if it had been high-pass filtered, as for SWI; that removes the field "
            "and much of the precession, so export the unfiltered phase"
        )
    if (count := _singularities(signals[:, :2], places)) > max(1, _SINGULAR * len(signals) / 1000):
        return run.warning(
            f"the phase has {count} singularities in bright tissue, where fringes end, as if the coils had been badly "
            "combined; ask for adaptive combination, or for phase-preserving reconstruction"
        )
    return run


def _singularities(signals: Signals, places: np.ndarray) -> int:
    """Squares of four bright voxels round which the phase makes a whole turn, in both of two echoes."""
    count, threshold = 0, 0.6 * np.nanquantile(abs(signals), 0.75, axis=0)
    for number in np.unique(places[:, 2]):
        inside = places[:, 2] == number
        image = np.zeros((*places[:, :2].max(0) + 1, 2), signals.dtype)
        image[tuple(places[inside, :2].T)] = np.nan_to_num(signals[inside])
        corners = [image[:-1, :-1], image[1:, :-1], image[1:, 1:], image[:-1, 1:]]
        is_bright = (abs(np.array(corners)) > threshold).all((0, 3))
        corners = [corner[is_bright] for corner in corners]
        turn = sum(np.angle(b * a.conj()) for a, b in zip(corners, [*corners[1:], corners[0]], strict=True))
        count += int(np.count_nonzero(np.all(abs(turn) > np.pi, axis=1)))
    return count

"""The passes over a scan's voxels: the scanner's phase, least squares, the noise, the prior and the draws."""

import hashlib
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ..common.messages import log
from ..engine.chunk import ChunkFitter, record_type
from ..noise.repeats import Repeats
from ..phase.linearised import Linearised, linearised
from ..phase.planes import NOISE_ALLOWANCE, Places, Planes, estimate_planes
from ..planning.maps import MISFIT, NOISE
from ..planning.plan import Plan
from ..results import FitResult
from ..runtime.compiled import watching
from .checkpoint import Checkpoint
from .chunks import ChunkRunner, Maps, Progress, chunk_size
from .cluster import dask_pool
from .pools import thread_pool
from .resources import Resources

_TRAINING_CHUNK = 256


class Fitted(NamedTuple):
    """`posterior` is the record of its priors and noise. `bands` has the credible bands of the example voxels.
    `planes` is the scanner's phase, if that was taken out."""

    maps: Maps
    posterior: dict[str, Any] | None = None
    bands: dict[int, dict[str, np.ndarray]] | None = None
    planes: Planes | None = None


def fit_voxels(
    plan: Plan,
    signals: Float[np.ndarray, "voxels echoes"],
    resources: Resources,
    floats: type,
    *,
    progress: bool = False,
    resume_folder: Path | None = None,
    geometry: tuple[np.ndarray, np.ndarray] | None = None,
    places: Places | None = None,
    repeats: Repeats | None = None,
    with_noise: bool = True,
    examples: Callable[[FitResult], Iterable[int]] = lambda _: (),
) -> Fitted:
    """Every map, by name, with one entry for each voxel.

    For an image, `geometry` is its mask and voxel sizes. `examples` chooses the voxels that get credible bands.
    Given the voxels' `places` in an image, the scanner's phase is taken out of complex `signals`, in place.
    `repeats` show the noise, if the scan has any. `with_noise` adds the noise and the misfits to a fit with the phase.
    """
    record = record_type(plan.maps, floats)
    size = resources.chunk_size or chunk_size(plan, len(signals), resources.platform())
    shown_progress = Progress(bars=progress)
    workers = dask_pool(plan, resources) if resources.scheduler else thread_pool(plan, resources, len(signals))
    with watching(shown_progress.compiling), workers as pool:
        runner = ChunkRunner(pool, shown_progress)
        planes = _remove_planes(runner, plan, signals, places) if places is not None else None
        checkpoint = Checkpoint(resume_folder, plan, signals, size, record) if resume_folder else None
        maps = runner.in_chunks(_least_squares, [signals], record, size, checkpoint)
        if not (plan.choices.posterior or (plan.choices.use_phase and with_noise)):
            return Fitted(maps)

        # SciPy is slow to import, and only the noise and the posterior need it.
        from ..posterior import chunk, diagnostics

        allowance = NOISE_ALLOWANCE if planes and planes.is_joint else 1.0
        noise = diagnostics.noise_of(plan, signals, maps, geometry, repeats, allowance)
        maps |= {NOISE.name: noise.level.astype(floats), MISFIT.name: noise.misfit.astype(np.uint8)}
        if not plan.choices.posterior:
            return Fitted(maps, planes=planes)
        settings = _settings(runner, plan, signals, noise)._replace(is_final=True)
        log.info("Sampling the posterior")
        record = record_type(plan.posterior_maps, floats)
        size = resources.chunk_size or _posterior_chunk_size(plan, len(signals))
        if resume_folder:
            priors = {label: prior.used.record() for label, prior in settings.priors.items()}
            also = (
                chunk.SAMPLER_VERSION,
                settings.prior,
                priors,
                settings.degrees_of_freedom,
                hashlib.sha256(noise.used.tobytes()).hexdigest(),
            )
            checkpoint = Checkpoint(resume_folder / "posterior", plan, signals, size, record, also)
        maps |= runner.in_chunks(chunk.posterior_records, [signals, noise.used], record, size, checkpoint, settings)
        diagnostics.complete(plan, maps, noise, floats)

        shown, bands = list(examples(FitResult.of_plan(maps, plan))), {}
        if shown:
            found = pool.outcome(pool.submit(chunk.credible_bands, signals[shown], noise.used[shown], settings))
            bands = {voxel: {label: band[i] for label, band in found.items()} for i, voxel in enumerate(shown)}
        return Fitted(maps, diagnostics.record(plan, noise, settings), bands, planes)


def _least_squares(fitter: ChunkFitter, signals: np.ndarray) -> np.ndarray:
    return fitter(signals)


def _remove_planes(runner: ChunkRunner, plan: Plan, signals: np.ndarray, places: Places) -> Planes | None:
    def linearise(sample: np.ndarray, label: str) -> Linearised:
        starts = range(0, len(sample), _TRAINING_CHUNK)
        parts = dict(runner.as_finished(linearised, [sample], starts, _TRAINING_CHUNK, label))
        return Linearised(*map(np.concatenate, zip(*(parts[start] for start in starts), strict=True)))

    if not (planes := estimate_planes(plan, signals, places, linearise)):
        return None
    for start in range(0, len(signals), 2**15):
        block = slice(start, start + 2**15)
        signals[block] = planes.removed_from(signals[block], places[block])
    return planes


def _settings(runner: ChunkRunner, plan: Plan, signals: np.ndarray, noise: Any) -> Any:
    """With each model's prior, learned if that was asked for."""
    from ..posterior import chunk, learning

    name = plan.choices.prior
    wide = {label: chunk.starting_priors(task.bounds, name) for label, task in plan.reported.items()}
    settings = chunk.Settings(name, wide, noise.degrees_of_freedom)
    training = learning.training_voxels(noise.can_train)
    if name == "flat" or not len(training):
        return settings

    log.info(f"Learning the prior from {len(training):,} voxels")
    arrays, starts = [signals[training], noise.used[training]], range(0, len(training), _TRAINING_CHUNK)
    for _ in range(learning.STEPS):
        parts = dict(runner.as_finished(chunk.training_draws, arrays, starts, _TRAINING_CHUNK, settings))
        learned = {
            label: learning.learn(np.concatenate([parts[start][label] for start in starts]), priors)
            for label, priors in settings.priors.items()
        }
        settings = settings._replace(priors=learned)
    return settings


def _posterior_chunk_size(plan: Plan, voxels: int) -> int:
    slow = plan.choices.prior == "flat" or plan.choices.cross_validate
    least, most = (32, 256) if slow else (256, 2048)
    return min(max(-(-voxels // 16), least), most)

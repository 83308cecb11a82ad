"""The posterior: learn each model's prior from a sample of the voxels, and then draw for all of them.

`fitting.posterior` needs SciPy, which is slow to import, so these functions import it when they run.
"""

import hashlib
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..common.messages import log
from ..engine.chunk import Chunk, record_type
from ..execution.checkpoint import Checkpoint
from ..execution.chunks import ChunkRunner
from ..planning.maps import DROPOUT
from .run import Run


def sample_posterior(run: Run) -> Run:
    """Medians, intervals and the models' probabilities."""
    plan, noise = run.plan, run.noise
    if not plan.choices.posterior:
        return run
    from ..posterior import chunk, diagnostics

    voxels, record = run.voxels(), record_type(plan.posterior_maps, run.floats)
    least, most = (32, 256) if plan.choices.prior == "flat" or plan.choices.cross_validate else (256, 2048)
    size, checkpoint = run.resources.chunk_size or min(max(-(-len(voxels.signals) // 16), least), most), None
    with run.workers() as workers:
        settings = _settings(run, workers, voxels)._replace(is_final=True)
        log.info("Sampling the posterior")
        if run.resume_folder:
            priors = {label: prior.used.record() for label, prior in settings.priors.items()}
            levels = hashlib.sha256(noise.used.tobytes()).hexdigest()
            also = chunk.SAMPLER_VERSION, settings.prior, priors, settings.degrees_of_freedom, levels
            checkpoint = Checkpoint(run.resume_folder / "posterior", plan, voxels, size, record, also)
        drawn = workers.in_chunks(chunk.posterior_records, [voxels, noise.used], record, size, checkpoint, settings)
    run = run.with_maps(diagnostics.completed(plan, run.maps, drawn, noise))
    return run.replace(sampling=settings, priors=diagnostics.record(plan, noise, settings))


def _settings(run: Run, workers: ChunkRunner, voxels: Chunk) -> Any:
    """With each model's prior, learned if that was asked for."""
    from ..posterior import chunk
    from ..posterior.priors import training_voxels

    settings = chunk.Settings.of(run.plan, run.noise.degrees_of_freedom)
    training = training_voxels(run.noise.can_train & (run.maps.get(DROPOUT.name, 0) == 0))
    if settings.prior == "flat" or not len(training := run.by_level(training)):
        return settings

    log.info(f"Learning the prior from {len(training):,} voxels")
    sample = voxels.rows(training), run.noise.used[training]
    return settings._replace(priors=workers.by_model(chunk.learned_priors, run.plan.labels, *sample, settings))


def with_interval(run: Run, label: str, name: str, low: np.ndarray, high: np.ndarray) -> dict[str, np.ndarray]:
    """The maps of a quantity whose interval has been widened to these ends. Its information falls to match."""
    key, bounds = f"{label}_{name}", run.plan.reported[label].bounds
    is_log = name == "decay_time" or bounds.model.declaration(name).log
    if name != "decay_time":
        low, high = np.clip([low, high], *bounds.limits.get(name, bounds.model.declaration(name).domain))
    before, after = (
        np.log(upper / lower) if is_log else upper - lower
        for lower, upper in ((run.maps[f"{key}_low"], run.maps[f"{key}_high"]), (low, high))
    )
    widening = np.maximum(after / np.where(before > 0, before, np.inf), 1)
    information = (1 - (1 - run.maps[f"{key}_information"]) * widening).clip(0)
    maps = {f"{key}_low": low, f"{key}_high": high, f"{key}_information": information}
    return {name: values.astype(run.floats) for name, values in maps.items()}


def credible_bands(run: Run, voxels: Sequence[int]) -> dict[int, dict[str, np.ndarray]]:
    """For a plot of these voxels: each model's 95% band, if the run has a posterior."""
    if not run.sampling or not voxels:
        return {}
    from ..posterior import chunk

    with run.workers() as workers:
        shown = [run.voxels().rows(np.array(voxels)), run.noise.used[list(voxels)]]
        bands = workers.joined(chunk.credible_bands, shown, run.sampling)
    return {voxel: {label: band[i] for label, band in bands.items()} for i, voxel in enumerate(voxels)}

"""Maps that follow from the finished ones."""

import numpy as np

from ..models import Mono
from ..planning.maps import MOST_PROBABLE, R2, model_codes
from .run import Run


def derive_maps(run: Run) -> Run:
    """The rate of `mono`, and the code of the most probable model."""
    maps, codes = {}, model_codes(run.plan.models)
    if Mono.name in run.plan.labels and issubclass(run.plan.models[Mono.name], Mono):
        maps[R2.name] = 1 / run.maps["mono_T2"]
    if run.choices.posterior:
        probabilities = np.array([run.maps[f"{label}_probability"] for label in codes])
        winners = np.array(list(codes.values()), np.uint8)[np.nan_to_num(probabilities).argmax(0)]
        maps[MOST_PROBABLE.name] = winners * np.isfinite(probabilities).any(0)
    return run.with_maps(maps)

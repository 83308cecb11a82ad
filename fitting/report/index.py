"""The index of an output folder: what each file is, with its unit."""

from collections.abc import Mapping
from typing import NamedTuple

from ..planning.maps import BEST_MODEL, FAT, MOST_PROBABLE, Map
from ..results import FitResult
from .style import pretty_unit

# By the measure of a map. {} stands for the model.
_MEASURES = {
    "mask": "1 in the voxels that were fitted",
    "clipped": "1 where a sample at the scanner's ceiling was left out",
    "field_spread": "how far the field changes across the slice",
    "field_loss": "the factor by which the field gradient multiplies the signal, with the echoes along axis 4",
    "te_scale": "the factor by which its echo time scales each shell, with the shells along axis 4",
    "dropout": "1 where the field gradient leaves too little signal",
    "fat": "1 where fat explains the signal",
    "known_dominant": "1 where water_fat was held to mostly fat, −1 where to mostly water, and otherwise 0",
    "fat_swap": "1 where a swap of water and fat in water_fat cannot be ruled out",
    "neighbours": "how many voxels each one drew on, with itself",
    "signals": "the signals that were fitted, with the samples along axis 4",
    "best_model": "the code of the model with the lowest AICc",
    "most_probable": "the code of the model with the highest posterior probability",
    "R2": "the relaxation rate 1/T2 of {}, by least squares; for gradient echoes it is R2*",
    "offset_limit": "the upper limit on the offset C",
    "noise": "the standard deviation of the noise",
    "misfit": "1 where no model fits at the noise level",
    "mse": "the mean squared error of {}",
    "loo_mse": "the mean squared error of {} at a sample that was left out",
    "posterior_loo_mse": "the mean squared error of the posterior mean of {} at a sample that was left out",
    "aicc": "the corrected Akaike information criterion of {}; lower is better",
    "bic": "the Bayesian information criterion of {}; lower is better",
    "status": "how the fit of {} ended: 1 converged, 2 reached the step limit, and 3 to 7 have no fit",
    "at_bound": "a bit mask of the parameters of {} that are fixed or at a bound",
    "unidentified": "a bit mask of the parameters of {} that the data do not determine",
    "amplitudes": "the amplitude of each T2 of {}, along axis 4; the summary gives the grid's ends and its count",
    "weight": "the weight of Tikhonov's penalty in {}",
    "curve": "the fitted curves of {}, with the samples along axis 4",
    "log_evidence": "the logarithm of the evidence for {}",
    "probability": "the posterior probability of {} among the fitted models",
    "unresolved": "1 where the sampling of {} fell short, so that its intervals cannot be trusted",
}
# By what follows a parameter's name. {} stands for the parameter.
_STATISTICS = {
    "": "the least-squares estimate of {}",
    "_sd": "the standard deviation of the least-squares estimate of {}",
    "_median": "the posterior median of {}",
    "_low": "the lower end of the 95% interval of {}",
    "_high": "the upper end of the 95% interval of {}",
    "_information": "how far the data decide {}, from 0 to 1",
    "_prior_dependence": "how far {} follows the prior, from 0 to 1",
}
WITHOUT_PRECESSION = "except that models with precession do not compete where the map fat or misfit is 1"
OTHER_FILES = {
    (
        "other_maps",
        ".npz",
    ): "the maps that have no file of their own, for the voxels of the mask; fitting.load reads it",
    ("report", ".html"): "the report, which a browser opens without a network",
    ("summary", ".json"): "the input, the options, the versions and the medians of every map",
    ("regions", ".csv"): "each region's parameters, in the units of their maps",
    ("prior", ".json"): "each model's starting and learned prior",
    ("phase_planes", ".csv"): "the scanner's phase that was taken out of each echo, in radians",
}


class Entry(NamedTuple):
    file: str
    unit: str
    description: str


def index_of(result: FitResult, maps: Mapping[str, Map], others: Mapping[str, str]) -> list[Entry]:
    """`maps` has the map in each file, and `others` the description of each other file."""
    entries = [Entry(file, "", description) for file, description in others.items()]
    for file, output in maps.items():
        unit = "none" if output.unit == "1" else pretty_unit(output.unit).replace("a.u.", "image intensity")
        entries.append(Entry(file, unit, _description(result, output)))
    return entries


def _description(result: FitResult, output: Map) -> str:
    fit = result[output.label] if output.label else None
    for name in fit.quantities if fit else ():
        for ending, text in _STATISTICS.items():
            if output.measure == name + ending:
                return text.format(f"{'the 1/e time' if name == 'decay_time' else name} in {output.label}")
    if not fit and output.measure.startswith("known_") and output.measure not in _MEASURES:
        return f"the known map {output.measure.removeprefix('known_')}"
    text = _MEASURES[output.measure].format(output.label)
    if output == BEST_MODEL and result.uses_phase and FAT.name in result.maps:
        text += f", {WITHOUT_PRECESSION}"
    codes = ", ".join(f"{code} is {label}" for label, code in result.codes.items())
    return f"{text}: {codes}" if output in (BEST_MODEL, MOST_PROBABLE) else text

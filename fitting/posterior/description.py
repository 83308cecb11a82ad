"""The posterior's part of the methods text."""

from ..noise.level import SMOOTHING
from ..planning.plan import Plan
from . import learning
from .chunk import OFFSET_SCALE
from .space import FLAT_SHARE

SPACE = (
    "Each prior is a mixture of normal laws in z, where z is the normal quantile of a parameter's fraction of the way "
    "from its low to its high bound, on a logarithmic scale where log is true."
)

_SOURCES = {
    "components": "estimated from the signals' weakest principal components",
    "residuals": "estimated from the least-squares residuals",
    "repeats": "estimated from the differences between repeated volumes at b = 0",
    "smoothed": f"smoothed in space by a Gaussian of {SMOOTHING:g} voxels",
    "pooled": "pooled over all curves",
}


def methods(plan: Plan, prior: str, noise_source: str, false_alarms: float) -> str:
    """Enough to repeat the analysis."""
    noise = " and ".join(_SOURCES.get(word, word) for word in noise_source.split(", "))
    linear = ", ".join(plan.tasks[0].model.linear_part.declared)
    unfit = "no model fitted" if noise_source == "given" else "a model did not fit"
    floor = (
        f", but for a density of C that fell as 1/(C + {OFFSET_SCALE:g}σ)²"
        if prior == "image" and plan.limits_offset
        else ""
    )
    sentences = [
        "Posterior medians and central 95% intervals were computed by importance sampling from a locally linear "
        f"mixture, and where that fell short by sequential Monte Carlo, with {linear} uniform within their "
        f"bounds{floor}.",
        f"The noise level was {noise}; where {unfit} a voxel at that level (χ² test, p < "
        f"{false_alarms:g}), the residual was used.",
        "The prior was uniform within the bounds, in the logarithm for times and diffusivities."
        if prior == "flat"
        else _learned(plan),
    ]
    if len(plan.labels) > 1:
        which = "prior" if prior == "flat" else "starting prior"
        sentences.append(f"Model probabilities come from the evidence under the {which}, with equal odds beforehand.")
    return " ".join(sentences)


def _learned(plan: Plan) -> str:
    declared = []
    for _, bounds, _ in plan.reported.values():
        for name in bounds.limits:
            parameter = bounds.model.declared[name]
            median, deviation = parameter.starting_prior
            if name not in bounds.ranges and (median, deviation) != (0.5, 1):
                declared.append(f"{median:g} and {deviation:g} for {parameter.symbol or name}")
    listed = [", ".join(dict.fromkeys(declared))] if declared else []
    return (
        "The prior was learned from the scan, in the space z = Φ⁻¹(u), where u is a parameter's fraction of the way "
        "between its bounds (in the logarithm for times and diffusivities). It started as independent normal laws "
        "in z, with a median u "
        f"and a standard deviation of {', otherwise '.join([*listed, '0.5 and 1'])}, mixed with {FLAT_SHARE:.0%} of "
        f"the uniform prior. A mixture of up to {learning.COMPONENTS} normal laws "
        f"was then fitted to the pooled posteriors of up to {learning.MOST_TRAINING_VOXELS:,} evenly chosen voxels, "
        f"under starts that lay {learning.START_SHIFT:g} deviations to either side of that along every axis, which "
        "is one step of expectation–maximisation from each. A second step followed, from that mixture. "
        f"A component of n voxels kept at least {learning.LEAST_VARIANCE:g} + "
        f"{learning.RARE_VARIANCE:g}/n of the start's variance in every direction, and at least "
        f"{learning.WIDE_SHARE:.0%} of the starting prior was kept. To allow for doubt about the prior, each interval "
        "was widened by the factor √(1 + d²), where d is the sensitivity of the posterior mean to the prior's centre "
        "(Giordano et al., 2018)."
    )

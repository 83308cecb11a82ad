"""The report's first screen: whether the fit worked, which model the data support, and which maps can be trusted."""

from typing import Any, NamedTuple

import numpy as np

from ..common.messages import joined
from ..common.status import Status, is_fitted
from ..results import FitResult, ModelFit
from ..results.comparison import Regions
from ..results.fits import SpectrumFit
from .explanations import about_other_explanations
from .layers import title
from .style import pretty_unit, shown_unit

_WORTH_NAMING = 0.05
_FEWEST_IN_A_GROUP = 20
# A posterior's median information, for a parameter to count as known, and as partly known.
_KNOWN, _PARTLY_KNOWN = 0.6, 0.23
# For least squares: a standard deviation over the value, and over the range of a parameter such as α.
_PRECISE, _PRECISE_IN_RANGE = 0.2, 0.1


class Findings(NamedTuple):
    """The sentences that answer each question. `main_models` are those whose maps come first."""

    fit: list[str]
    support: list[str]
    trust: list[str]
    main_models: list[str]


def findings(result: FitResult, regions: Regions | None, things: str, summary: dict[str, Any]) -> Findings:
    """`things` are "voxels" or "curves"."""
    fitted = is_fitted(next(iter(result.values())).status)
    if not fitted.any():
        return Findings([f"No. None of the {things} could be fitted."], [], [], [])
    winners, criterion = _winners(result)
    shares = {label: float(np.mean(winners[fitted] == code)) for label, code in result.codes.items()}
    ranked = sorted(shares, key=lambda label: -shares[label])
    support = [f"Only {ranked[0]} was fitted, so there is nothing to compare."]
    if len(ranked) > 1:
        others = [f"{label} in {shares[label]:.0%}" for label in ranked[1:] if shares[label] >= 0.005]
        first = f"{ranked[0]} in {shares[ranked[0]]:.0%} of the {things}"
        support = [f"{criterion}, the best of the fitted models is {joined([first, *others])}."]
        for label in [label for label in ranked[1:] if shares[label] >= _WORTH_NAMING][:1]:
            support += _where(label, winners == result.codes[label], _groups(result, fitted, regions, things))
    support += about_other_explanations(summary, things)
    support += [_about_the_regions(regions)] if regions and len(ranked) > 1 else []

    largest = max(ranked, key=lambda label: result[label].kind.dimensions())
    # The fractional recoveries have no T1, which is the map that a reader looks for first.
    leading = next((label for label in ranked if result.headline in result[label].quantities), ranked[0])
    spectrum = [label for label, fit in result.items() if isinstance(fit, SpectrumFit)]
    main = list(dict.fromkeys([leading, ranked[0], largest, *spectrum]))
    trust = [_what_is_known(label, result[label], things) for label in main]
    if borrowed := summary.get("neighbours"):
        trust.append(
            f"Each voxel was averaged with like neighbours, {borrowed['median_count']:.0f} at the median, so the maps "
            "describe neighbourhoods, and their smoothness is no evidence."
        )
    return Findings(_how_it_went(result, things), support, trust + _about_the_prior(result[largest], things), main)


def _how_it_went(result: FitResult, things: str) -> list[str]:
    statuses = np.array([fit.status for fit in result.values()])
    fitted, converged = is_fitted(statuses).all(0), (statuses == Status.CONVERGED).all(0)
    misfits = 0.0 if result.misfit is None else result.misfit.mean()
    verdict = (
        "Yes" if converged.mean() >= 0.95 and misfits < 0.1 else "In part" if fitted.mean() >= 0.5 else "Mostly not"
    )
    sentences = [f"{verdict}. Every model converged in {converged.sum():,} of the {converged.size:,} {things}."]
    if result.misfit is None:
        return [*sentences, "Whether the residuals are only noise is tested with --posterior."]
    if misfits < 0.005:
        return [*sentences, f"In nearly all {things}, some model fits to within the noise."]
    return [*sentences, f"No model fits {misfits:.0%} of the {things} at the noise level."]


def _about_the_prior(fit: ModelFit, things: str) -> list[str]:
    fitted = is_fitted(fit.status)
    if not (fit.posterior and fit.prior_dependence and fitted.any()):
        return ["These are least-squares values; --posterior gives steadier maps where a parameter is not known."]
    shares = [
        f"{np.median(dependence[fitted]):.0%} for {title(fit, name, unit=False)}"
        for name, dependence in fit.prior_dependence.items()
        if (fit.posterior[name].low < fit.posterior[name].high).any()
    ]
    return [f"The dependence on the prior, as a median over the {things}, is {joined(shares)}."] if shares else []


def _winners(result: FitResult) -> tuple[np.ndarray, str]:
    if next(iter(result.values())).probability is None:
        return result.best_model, "By AICc"
    codes = {label: code for label, code in result.codes.items() if result[label].probability is not None}
    probabilities = np.nan_to_num([result[label].probability for label in codes])
    return np.array(list(codes.values()))[probabilities.argmax(0)], "By posterior probability"


def _groups(result: FitResult, fitted: np.ndarray, regions: Regions | None, things: str) -> dict[str, np.ndarray]:
    if regions and len(regions.members) > 1:
        groups = {regions.title(label): members[fitted[members]] for label, members in regions.members.items()}
    else:
        groups = _thirds(next(iter(result.values())), result.headline, fitted, things)
    return {name: members for name, members in groups.items() if len(members) >= _FEWEST_IN_A_GROUP}


def _thirds(fit: ModelFit, name: str, fitted: np.ndarray, things: str) -> dict[str, np.ndarray]:
    """The voxels, divided by the quantity `name`."""
    if name not in fit.quantities:
        return {}
    (factor, unit), values, groups = shown_unit(fit.unit(name)), fit.quantities[name], {}
    shown = pretty_unit(unit).replace("10⁻³", "× 10⁻³")
    known = np.flatnonzero(fitted & np.isfinite(values))
    thirds = np.array_split(known[np.argsort(values[known])], 3)
    for third, form in zip(thirds, ("under {1}", "of {0} to {1}", "over {0}"), strict=True):
        if len(third):
            span = form.format(*(f"{float(f'{factor * value:.3g}'):g}" for value in values[third[[0, -1]]]))
            groups[f"the third of the {things} with a {title(fit, name, unit=False)} {span} {shown}"] = third
    return groups


def _where(label: str, wins: np.ndarray, groups: dict[str, np.ndarray]) -> list[str]:
    shares = sorted((wins[members].mean(), name) for name, members in groups.items())
    if len(shares) < 2:
        return []
    (least, _), (most, place) = shares[0], shares[-1]
    return [f"The model {label} wins most often in {place} ({most:.0%}, against as little as {least:.0%} elsewhere)."]


def _about_the_regions(regions: Regions) -> str:
    winners = _winners(regions.fit)[0][is_fitted(next(iter(regions.fit.values())).status)]
    counts = {label: np.count_nonzero(winners == code) for label, code in regions.fit.codes.items()}
    parts = [f"{label} in {count}" for label, count in counts.items() if count] or ["no model"]
    return f"Of the regions' mean curves, the best is {joined(parts)}."


def _what_is_known(label: str, fit: ModelFit, things: str) -> str:
    fitted = is_fitted(fit.status)
    verdicts: dict[str, list[str]] = {}
    for name in fit.kind.declared:
        if fit.posterior:
            information = np.median(fit.posterior[name].information[fitted]) if fitted.any() else 0
            is_fixed = (fit.posterior[name].low == fit.posterior[name].high)[fitted].all()
            words = "well determined" if information >= _KNOWN else "partly determined"
            words = "fixed" if is_fixed else "mostly the prior's" if information < _PARTLY_KNOWN else words
        elif np.isnan(fit.sd[name][fitted]).all() and not (fit.at_bound[name] | fit.unidentified[name])[fitted].all():
            words = "of unknown precision, since as many parameters as samples leave no residual"
        else:
            is_precise = 2 * np.count_nonzero(_is_precise(fit, name)[fitted]) > fitted.sum()
            words = f"{'precise' if is_precise else 'imprecise or on a bound'} in most {things}"
        verdicts.setdefault(words, []).append(title(fit, name, unit=False))
    clauses = [f"{joined(names)} {'is' if len(names) == 1 else 'are'} {words}" for words, names in verdicts.items()]
    return f"In {label}, {'; '.join(clauses)}."


def _is_precise(fit: ModelFit, name: str) -> np.ndarray:
    """An α of 0.9 ± 0.15 is within a fifth of its value, and yet says almost nothing, so its range counts too."""
    low, high = fit.kind.declared[name].default_bounds(fit.protocol.t_max) if fit.protocol else (0, np.inf)
    return fit.sd[name] < np.minimum(_PRECISE * abs(fit.params[name]), _PRECISE_IN_RANGE * (high - low))

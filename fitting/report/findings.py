"""The report's first screen: whether the fit worked, which model the data support, and which maps can be trusted.

It is made from the summary alone, so every figure in it can be looked up there.
"""

from typing import Any, NamedTuple

from ..common.messages import joined, percent
from ..planning.bounds import is_fixed
from ..planning.paper import ATTRIBUTIONS
from ..results.comparison import PARTLY_KNOWN, certainty, is_determined
from .explanations import about_other_explanations, details_of_the_verdict

Summary = dict[str, Any]

_WORTH_NAMING, _FEW_MISFITS, _MANY_MISFITS, _NEARLY_ALL = 0.005, 0.005, 0.1, 0.95


class Findings(NamedTuple):
    """The sentences that answer each question, and the `details` of the second, which stand further down.
    `main_models` are those whose maps come first."""

    fit: list[str]
    support: list[str]
    trust: list[str]
    details: list[str]
    main_models: list[str]


def findings(summary: Summary, things: str) -> Findings:
    """`things` are "voxels" or "curves"."""
    found = summary["findings"]
    if not found["shares"]:
        return Findings([f"No. None of the {things} could be fitted."], [], [], [], [])
    support = _who_wins(found, things) + about_other_explanations(summary, things)
    details = _where_it_wins(summary, things) + details_of_the_verdict(summary)
    main = _main_models(summary)
    trust = [_what_is_known(summary, label, things) for label in main] + _about_the_prior(summary, main, things)
    if borrowed := summary.get("neighbours"):
        trust.append(
            f"Each voxel was averaged with like neighbours, {borrowed['median_count']:.0f} at the median, so the maps "
            "describe neighbourhoods, and their smoothness is no evidence."
        )
    return Findings(_how_it_went(summary, things), support, trust, details, main)


def _main_models(summary: Summary) -> list[str]:
    """The simplest, the winner, the largest and the spectrum."""
    definitions = {label: one for label, one in summary["definitions"].items() if label not in ATTRIBUTIONS}
    ranked = list(summary["findings"]["shares"])
    largest = max(ranked, key=lambda label: len(definitions[label]["parameters"]))
    spectrum = ["spectrum"] * bool(definitions.get("spectrum", {}).get("built_in"))
    return list(dict.fromkeys([next(iter(definitions)), *spectrum, ranked[0], largest]))


def _how_it_went(summary: Summary, things: str) -> list[str]:
    found, count = summary["findings"], summary["input"]["voxels"]
    misfits = found["misfit_share"]
    is_good = found["converged"] >= _NEARLY_ALL * count and (misfits or 0) < _MANY_MISFITS
    verdict = "Yes" if is_good else "In part" if found["fitted"] >= count / 2 else "Mostly not"
    subject = "Every model" if len(summary["models"]) > 1 else "The fit"
    sentences = [f"{verdict}. {subject} converged in {found['converged']:,} of the {count:,} {things}."]
    if misfits is None:
        return sentences + ["Whether the residuals are only noise is tested with --posterior."] * _has_formula(summary)
    if misfits < _FEW_MISFITS:
        return [*sentences, f"In nearly all {things}, some model fits to within the noise."]
    return [*sentences, f"No model fits {percent(misfits)} of the {things} at the noise level."]


def _has_formula(summary: Summary) -> bool:
    """The spectrum alone has no posterior."""
    return any(label != "spectrum" or not one["built_in"] for label, one in summary["definitions"].items())


def _who_wins(found: dict[str, Any], things: str) -> list[str]:
    if len(found["shares"]) < 2:
        return []
    parts = [f"{label} in {percent(share)}" for label, share in found["shares"].items() if share >= _WORTH_NAMING]
    parts[0] += f" of the {things}"
    if "decisive_share" not in found:
        return [f"By AICc, the best of the fitted models is {joined(parts)}."]
    decisive = f"over {found['decisive_above']:g} in {percent(found['decisive_share'])}"
    return [f"The most probable model is {joined(parts)}. The winner's probability is {decisive}."]


def _where_it_wins(summary: Summary, things: str) -> list[str]:
    found, sentences = summary["findings"], []
    if second := found.get("runner_up"):
        place = second.get("region")
        if not place:
            quantity = _symbol(summary, next(iter(summary["models"])), second["quantity"])
            place = f"the third of the {things} with the {second['third']} {quantity}"
        sentences.append(
            f"The model {second['model']} wins most often in {place} ({percent(second['most'])}, against as little as "
            f"{percent(second['least'])} elsewhere)."
        )
    if len(won := found.get("regions_won", {})) > 1:
        parts = [f"{label} in {count}" for label, count in won.items() if count] or ["no model"]
        sentences.append(f"Of the regions' mean curves, the best is {joined(parts)}.")
    return sentences


def _symbol(summary: Summary, label: str, name: str) -> str:
    return "1/e time" if name == "decay_time" else summary["definitions"][label]["parameters"][name]["symbol"] or name


def _is_fixed(summary: Summary, label: str, name: str) -> bool:
    return is_fixed(summary["options"]["limits"][label].get(name, (None, None)))


def _what_is_known(summary: Summary, label: str, things: str) -> str:
    figures = summary["models"][label]
    verdicts: dict[str, list[str]] = {}
    names = summary["definitions"][label]["parameters"]
    for name in sorted(names, key=lambda name: -certainty(figures, name)):
        if _is_fixed(summary, label, name):
            words = "fixed"
        elif "posterior" in figures:
            partly = "partly determined" if certainty(figures, name) >= PARTLY_KNOWN else "mostly the prior's"
            words = "well determined" if is_determined(figures, name) else partly
        elif not figures.get("has_residual", True):
            words = "of unknown precision, since as many parameters as samples leave no residual"
        else:
            words = f"{'precise' if is_determined(figures, name) else 'imprecise or on a bound'} in most {things}"
        verdicts.setdefault(words, []).append(_symbol(summary, label, name))
    clauses = [f"{joined(names)} {'is' if len(names) == 1 else 'are'} {words}" for words, names in verdicts.items()]
    return f"In {label}, {'; '.join(clauses)}."


def _about_the_prior(summary: Summary, main: list[str], things: str) -> list[str]:
    """Of the largest model that has a posterior."""
    if "posterior" not in summary:
        advice = "These are least-squares values; --posterior gives steadier maps where a parameter is not known."
        return [advice] * _has_formula(summary)
    sampled = {label: figures for label in main if (figures := summary["models"][label].get("posterior"))}
    label = max(sampled, key=lambda label: len(sampled[label]))
    shares = [
        f"{percent(figures['prior_dependence'])} for {_symbol(summary, label, name)}"
        for name, figures in sampled[label].items()
        if figures.get("prior_dependence") is not None and not _is_fixed(summary, label, name)
    ]
    return [f"The dependence on the prior in {label}, as a median over the {things}, is {joined(shares)}."] * bool(
        shares
    )

"""Sentences on what else could explain a fractional decay: rival models, the scanner's phase, and fat."""

from typing import Any

from ..common.messages import joined, percent

# A fractional model is supported if it wins, and then beats the rivals, in this share of all the voxels.
_SUPPORTED = 0.05
_WORTH_NAMING = 0.005


def about_other_explanations(summary: dict[str, Any], things: str) -> list[str]:
    """From a summary alone. `things` are "voxels" or "curves"."""
    sentences = [_about_the_rivals(summary["verdict"], things)] if "verdict" in summary else []
    if phase := summary.get("phase"):
        sentences += _about_the_precession(phase) + _about_the_planes(phase, summary["definitions"])
        if (phase["fat_share"] or 0) >= _WORTH_NAMING:
            marked = ", which the map fat marks" * (things == "voxels")
            sentences.append(
                f"Fat explains the signal in {percent(phase['fat_share'])} of the {things}{marked}. They are not "
                "counted as precession."
            )
    return sentences


def _about_the_rivals(verdict: dict[str, Any], things: str) -> str:
    if not verdict["was_tried"]:
        return (
            f"The ordinary explanations ({', '.join(verdict['rivals'])}) were not tried, so a better fit does not yet "
            "show that the data support a fractional model; --posterior tries them."
        )
    if not verdict["share"]:
        return f"The data do not support a fractional model: it wins in none of the {things}."
    wins = f"wins in {percent(verdict['share'])} of the {things}"
    if verdict["surviving"] is None:
        return f"A fractional model {wins}, but no ordinary explanation could be tried against it."
    claim = (
        f"support a fractional model in about {percent(verdict['supported'])} of the {things}"
        if verdict["supported"] >= _SUPPORTED
        else "do not support a fractional model"
    )
    return (
        f"The data {claim}. It {wins}, and in {percent(verdict['surviving'])} of a sample of those it also fits at the "
        "noise level and withstands the ordinary explanations."
    )


def details_of_the_verdict(summary: dict[str, Any]) -> list[str]:
    """How each rival fared."""
    verdict, sentences = summary.get("verdict", {}), []
    if verdict.get("sample"):
        lost = [f"{name} in {percent(share)}" for name, share in verdict["lost_to"].items() if share >= _WORTH_NAMING]
        sentences.append(
            f"Rivals ({', '.join(verdict['rivals'])}) were tried in {verdict['sample']} of the signals that a "
            f"fractional model wins."
        )
        sentences += [f"A rival does as well or better: {joined(lost)}."] if lost else []
    if verdict.get("share"):
        sentences += [f"The rival {name} was not tried, since {why}." for name, why in verdict["skipped"].items()]
    if against := verdict.get("spectrum"):
        ratios = joined([f"{ratio:.2f} for {label}" for label, ratio in against["error_ratio"].items()])
        sentences.append(
            f"At echoes that were left out, the median error over that of a T2 spectrum is {ratios}. The spectrum "
            f"predicts them clearly better in {percent(against['wins'])} of a sample of {against['sample']}."
        )
    return sentences


def _about_the_precession(phase: dict[str, Any]) -> list[str]:
    """Whether the phase supports the precession that the magnitudes suggest."""
    if not (found := phase["precession"]):
        return []
    if phase.get("is_open"):
        return [
            "The phase can neither confirm nor refute a precession: a bend that all voxels share fits about as well "
            "when it is taken for the scanner's as for the tissue's."
        ]
    suggestion = (
        f"the precession that the magnitudes suggest (a median ω of {found['omega_from_magnitudes']:.0f} rad/s^α)"
    )
    gain = f"with it, the MSE is {found['complex_over_straight']:.2f} of that with a phase that only grows steadily"
    if found["is_supported"] and found["is_suggested"]:
        return [f"The phase supports {suggestion}: {gain}."]
    if found["is_supported"]:
        return [f"The phase shows a precession that the magnitudes do not: {gain}."]
    if not found["is_suggested"]:
        return ["Neither the magnitudes nor the phase suggest precession."]
    ratio = found["predicted_over_straight"]
    reason = (
        f"That ω has {ratio:.2f} times the MSE of a phase that only grows steadily."
        if ratio >= 1.01
        else "No ω fits clearly better than a phase that only grows steadily."
    )
    return [f"The phase does not support {suggestion}, so do not read ω as precession here.", reason]


def _about_the_planes(phase: dict[str, Any], definitions: dict[str, Any]) -> list[str]:
    doubts = phase.get("doubts", {})
    moved = [doubts[key] for label in definitions if (key := f"{label}_omega") in doubts]
    if not moved or moved[0] < 0.5 or not (phase["is_open"] or phase["planes"]["is_joint"]):
        return []
    return [
        f"What the scanner may have added to the signal could move every ω by {moved[0]:.0f} rad/s^α; the intervals "
        "allow for that."
    ]

"""A methods paragraph for the user's own paper."""

from collections.abc import Sequence
from typing import Any

from jaxtemper import __version__

from ..common.messages import counted, joined
from ..data.protocol import Protocol, column
from ..kernels import RealContour, Solver
from ..likelihoods import stored_likelihood
from ..models import BUILT_IN
from ..models.builtin.spectrum import Spectrum
from ..planning import paper
from ..planning.bounds import is_fixed
from ..spectrum.search import RISE
from .style import pretty_unit

_SOLVERS = {
    "contour": "Laplace inversion on a hyperbolic contour",
    "soe": "the sum-of-exponentials fast L1 scheme, extrapolated in the step size",
}
_OPTIMIZERS = {
    "lm": "bounded Levenberg–Marquardt",
    "adam": "Adam with warm restarts, in coordinates whitened by the Gauss–Newton matrix",
    "lbfgs": "L-BFGS with warm restarts, in coordinates whitened by the Gauss–Newton matrix",
}
_DEFAULT_ENDS = {
    "A0": ("0", "10 × peak"),
    "C": ("0", "a limit"),
    "frequency": ("the lowest", "the highest that the echoes tell apart"),
}
# What a constant of a built-in model means, unless it is 0 or None.
_SETTLED = {
    "polarity": "the data's own sign in place of the modulus",
    "uses_tr": "the further term (k − 1) exp(−TR/T1) inside the modulus",
    "t0": "its argument times (t/t₀)^(α−β) for a diffusion time t, t₀ = {:.4g} s, β = 1 unless it is fitted",
}


def methods_paragraph(summary: dict[str, Any]) -> str:
    """From a summary alone."""
    options, protocol, versions = summary["options"], Protocol.from_record(summary["input"]), summary["versions"]
    sample, spans = protocol.leading.sample, {name: _span(protocol, name) for name in protocol}
    settings = f"{protocol.leading.quantity}s ({spans[protocol.names[0]]})"
    if len(spans) > 1:
        settings = f"settings ({', '.join(f'{column(name).quantity} {span}' for name, span in spans.items())})"
    models = {
        label: definition for label, definition in summary["definitions"].items() if label not in paper.ATTRIBUTIONS
    }
    is_compared = len(models) > 1
    spectrum = models.pop(Spectrum.name) if models.get(Spectrum.name, {}).get("built_in") else None
    by_the_paper = options["procedure"] == "paper" and paper.MODEL.name in models

    phase = summary.get("phase")
    form = "A0 exp(iφ + 2πi f t) · decay, in the complex plane" if phase else "A0 · decay + C"
    if (
        not phase
        and is_fixed(ends := options["limits"].get(next(iter(models), None), {}).get("C", (0, 0)))
        and not ends[0]
    ):
        form = "A0 times each model's curve"
    sentences = [
        f"Signals at {len(protocol)} {settings} were fitted one at a "
        f"time as {form}, using jaxtemper {__version__} (JAX {versions['jax']}, optax {versions['optax']}, "
        f"Python {versions['python']})."
    ]
    if "te_scale" in summary.get("maps", ()):
        sentences.append(
            "The volumes of each shell were averaged, and its model was scaled by the ratio of the unweighted signal "
            "at its echo time to that at the shortest. Its weight allowed for its number of volumes and for the noise "
            "of that ratio."
        )
    elif protocol.counts.max() > 1:
        sentences.append(
            f"The {protocol.counts.sum():g} volumes were averaged over the directions of each {sample}, and each mean "
            "was weighted by its number of volumes."
        )
    for label, definition in models.items():
        limits = {} if by_the_paper and label == paper.MODEL.name else options["limits"][label]
        sentences.append(_describe_model(definition, limits, options["known"]))
    linear = options["limits"].get(next(iter(models), None), {})
    ranges = [_describe_range(name, "1", linear[name]) for name in _DEFAULT_ENDS if name in linear]
    # The curve of vfa is faint, so its amplitude has more room.
    room = "10,000 × peak" if any(one["built_in"] and one["name"] == "vfa" for one in models.values()) else "10 × peak"
    sentences += [f"All had {' and '.join(ranges).replace('10 × peak', room)}."] if models else []
    if phase and phase["planes"]:
        sentences.append(
            "An offset and linear ramps of the phase were first estimated for each echo, jointly with the curves of a "
            "sample of voxels, and were removed."
        )
        sentences.append("Each voxel's intervals were widened by the uncertainty that all voxels share.")
    if axes := summary.get("field_gradient", {}).get("axes"):
        profiles = "; ".join(f"along axis {name}, {axis['profile']}" for name, axis in axes.items())
        sentences.append(
            f"Each decay was multiplied by the loss to the field gradient, which came from "
            f"{summary['field_gradient']['source']}, with profiles estimated from the scan ({profiles})."
        )
    if phase and phase["fat_share"] is not None:
        sentences.append(
            "In voxels that a six-peak fat spectrum (Hamilton et al., 2011) explained, no precession was reported."
        )
    if borrowed := summary.get("neighbours"):
        sentences.append(
            f"Before the fit, each voxel's curve was averaged, by local linear regression, with those of the nearest "
            f"{borrowed['window']} voxels whose shapes agreed with it within the noise (a median of "
            f"{borrowed['median_count']:.0f}); it kept its own amplitude. Neighbouring estimates are therefore not "
            "independent."
        )
    if options["offset_rule"]:
        sentences.append(f"{options['offset_rule']}.")
    if options["ceilings"]:
        sentences.append("Samples at the scanner's ceiling were left out of the fits and of their statistics.")

    built_in = [BUILT_IN[name] for name, definition in models.items() if definition["built_in"]]
    if any(issubclass(model.solvers["contour"], Solver | RealContour) for model in built_in):
        sentences.append(f"The Mittag-Leffler function was evaluated by {_SOLVERS[options['solver']]}.")
    if models:
        sentences.append(
            f"The squared error was minimised by {_OPTIMIZERS[options['optimizer']]}, from the best points of a "
            "dictionary of curves and from the optimum of any simpler model that a model contains."
        )
    if spectrum:
        sentences += _describe_spectrum(spectrum, options)
    if by_the_paper:
        sentences.append(paper.PROCEDURE_TEXT)
    sentences += filter(None, [stored_likelihood(options).describe()])
    if options.get("skip_echoes"):
        sentences.append(f"The fits left out the first {counted(options['skip_echoes'], 'echo', 'echoes')} acquired.")
    if options.get("echoes"):
        sentences.append(f"Only echoes {options['echoes']} were used.")
    if is_compared:
        effective = ", and for the spectrum the trace of its hat matrix" if spectrum else ""
        sentences.append(f"Models were compared by AICc, counting the noise variance as a parameter{effective}.")
    if options["cross_validate"]:
        sentences.append(f"Prediction error was measured by refitting without each {sample} in turn.")
    if options["attribute"]:
        sentences.append(paper.ATTRIBUTION_TEXT)
    sentences.append("Standard deviations come from the Jacobian at the optimum and the residual variance.")
    if "posterior" in summary:
        sentences.append(summary["posterior"]["methods"])
    if (verdict := summary.get("verdict", {})).get("sample"):
        sentences.append(
            f"In {verdict['sample']} of the signals for which a fractional model was the most probable, its evidence "
            f"was compared with that of {joined(verdict['rivals'])}."
        )
    if against := verdict.get("spectrum"):
        sentences.append(
            f"In {against['sample']} signals, the fractional models were compared with a T2 spectrum by their error at "
            f"echoes that were left out, in {against['folds']} folds."
        )
    if summary.get("regions"):
        before = ", from before that averaging," if borrowed else ""
        sentences.append(f"Each region's mean curve{before} was fitted in the same way as a voxel.")
    return " ".join(sentences)


def _span(protocol: Protocol, name: str) -> str:
    values = column(name).display_factor * protocol[name]
    ends = dict.fromkeys(f"{end:.5g}" for end in (values.min(), values.max()))
    return f"{'–'.join(ends)} {column(name).display_unit}".strip()


def _describe_model(definition: dict[str, Any], limits: dict[str, Any], known: Sequence[str]) -> str:
    text = f"The {'' if definition['built_in'] else 'user-defined '}model {definition['name']}"
    if definition["reference"]:
        text += f" ({definition['reference']})"
    details = [
        _describe_range(parameter["symbol"] or name, parameter["unit"], limits[name])
        for name, parameter in definition["parameters"].items()
        if name in limits
    ]
    for name, value in definition["constants"].items():
        if name == "dominant" and definition["built_in"]:
            details += ["swaps settled beforehand"] * (name in known)
        elif name in _SETTLED and definition["built_in"]:
            details += [_SETTLED[name].format(value)] if value else []
        elif name in known and name in definition["known_maps"]:
            details.append(f"{name} from a given map")
        elif value is not None and name not in definition["columns"]:
            details.append(f"{name} = {value:.4g}")
    if not definition["equation"]:
        return f"{text} had {', '.join(details)}."
    return f"{text} was {definition['equation']}" + (f", with {', '.join(details)}." if details else ".")


def _describe_spectrum(definition: dict[str, Any], options: dict[str, Any]) -> list[str]:
    given, angles = definition["constants"], options["limits"][Spectrum.name]["angle"]
    shortest, longest, cutoff = (f"{1e3 * given[name]:.4g}" for name in ("T2_min", "T2_max", "cutoff"))
    angle = "the angle from a given map" if "angle" in options["known"] else _describe_range("the angle", "deg", angles)
    decays = f"decays by the extended phase graph, with T1 = {given['T1']:g} s and {angle}"
    weight = (
        f"the weight that raised χ² by {RISE:.0%}" if given["weight"] is None else f"a weight of {given['weight']:g}"
    )
    return [
        f"The T2 spectrum ({definition['reference']}) was a non-negative sum of "
        f"{decays if given['count'] else 'exponentials'}, at {given['T2_count']} logarithmically spaced times from "
        f"{shortest} to {longest} ms.",
        f"It had Tikhonov's penalty on the amplitudes, with {weight}.",
        f"The myelin water fraction was the share of the amplitudes up to {cutoff} ms.",
    ]


def _describe_range(name: str, unit: str, ends: tuple[float | None, float | None]) -> str:
    suffix = "" if unit == "1" else f" {pretty_unit(unit)}"
    if is_fixed(ends):
        return f"{name} fixed at {ends[0]:.4g}{suffix}"
    defaults = _DEFAULT_ENDS.get(name, ("", ""))
    low, high = (default if end is None else f"{end:.4g}" for end, default in zip(ends, defaults, strict=True))
    return f"{name} from {low} to {high}{suffix}"

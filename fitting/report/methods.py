"""A methods paragraph for the user's own paper."""

from typing import Any

from jaxtemper import __version__

from ..units import unit_of

_SOLVERS = {
    "contour": "Laplace inversion on a hyperbolic contour",
    "soe": "the sum-of-exponentials fast L1 scheme, extrapolated in the step size",
}
_OPTIMIZERS = {"lm": "bounded Levenberg–Marquardt", "adam": "projected Adam", "lbfgs": "projected L-BFGS"}
_PROCEDURES = {
    "global": "from the best points of a parameter grid and from the optimum of the next smaller model",
    "paper": "the tempered model from one start, within 70–130% of the simpler fits, as in section 3.3 of that paper",
}
_DEFAULT_ENDS = {"A0": ("0", "10 × peak"), "C": ("0", "peak")}


def methods_paragraph(summary: dict[str, Any]) -> str:
    options, te, versions = summary["options"], summary["input"]["te"], summary["versions"]
    models = [label for label in options["models"] if "_" not in label]
    limits = {name: ends for label in models for name, ends in options["limits"][label].items()}
    sentences = [
        f"Signals at {len(te)} echo times ({1e3 * min(te):.4g}–{1e3 * max(te):.4g} ms) were fitted one at a time with "
        f"the model{'s' * (len(models) > 1)} {', '.join(models)} (Feng, Liu, Anh and Qin, 2021), using jaxtemper "
        f"{__version__} (JAX {versions['jax']}, optax {versions['optax']}, Python {versions['python']}).",
        f"The Mittag-Leffler function was evaluated by {_SOLVERS[options['solver']]}." * (models != ["mono"]),
        f"The squared error was minimised by {_OPTIMIZERS[options['optimizer']]}, {_PROCEDURES[options['procedure']]}.",
        f"The {'bounds' if options['procedure'] == 'global' else 'simpler fits’ bounds'} were "
        + "; ".join(
            _describe(name, *ends)
            for name, ends in limits.items()
            if options["procedure"] == "global" or name not in ("rho", "omega")
        )
        + ".",
        f"Data were compared with the expected Rician magnitude, with σ = {options['sigma']:.4g}."
        if options["sigma"]
        else "",
        f"The first {options['skip_echoes']} acquired echoes were left out." * bool(options["skip_echoes"]),
        f"Only echoes {options['echoes']} were used." * bool(options["echoes"]),
        "Models were compared by AICc, counting the noise variance as a parameter." * (len(models) > 1),
        "Prediction error was measured by refitting without each echo in turn." * options["cross_validate"],
        "The tempered model was also fitted with ρ = 0 and with ω = 0." * options["attribute"],
        "Standard deviations come from the Jacobian at the optimum and the residual variance.",
    ]
    return " ".join(filter(None, sentences))


def _describe(name: str, low: float | None, high: float | None) -> str:
    unit = "" if unit_of(name) in ("1", "arbitrary") else f" {unit_of(name)}"
    if low is not None and low == high:
        return f"{name} fixed at {low:.4g}{unit}"
    defaults = _DEFAULT_ENDS.get(name, ("", ""))
    ends = (default if end is None else f"{end:.4g}" for end, default in zip((low, high), defaults, strict=True))
    return f"{name} {' to '.join(ends)}{unit}"

"""A CPMG train with imperfect refocusing, by the extended phase graph."""

import math
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ...common.messages import InputError
from ...common.parameter import Parameter, relaxation_time
from ..formula import model

# The work grows as the square of the train's length.
_MOST_ECHOES = 512
# In spacings. Echo times are often rounded.
_SLACK = 0.05


def echo_train(te: np.ndarray, constants: Mapping[str, Any]) -> dict[str, Any]:
    """The spacing, the time of the train's first echo, and the number of echoes up to the last of `te`."""
    times, spacing, first = np.unique(te), constants["spacing"], constants["first"]
    for name in ("T1", "spacing", "first"):
        if constants[name] is not None and not constants[name] > 0:
            raise InputError(f"epg needs {name} to be positive; got {constants[name]:g}")
    if first is None:
        spacing = spacing or float(np.ptp(times) / max(len(times) - 1, 1) or times[0])
        earlier_echoes = round(times[0] / spacing) - 1
        starts_on_the_beat = abs(times[0] / spacing - 1 - earlier_echoes) < _SLACK * (1 + earlier_echoes) ** 0.5
        first = float(times[0] - earlier_echoes * spacing if starts_on_the_beat else times[0])
        positions = (times - first) / spacing
        if abs(positions - positions.round()).max() > _SLACK or first < (0.5 + _SLACK) * spacing or not times[0]:
            raise InputError(
                "epg needs the evenly spaced echoes of one spin-echo train, the first about one spacing after the "
                "excitation; if these are only some of its echoes, fix its spacing, as in --fix spacing=0.01"
            )
    count = max(2, 1 + int(np.ceil((times[-1] - first) / spacing - _SLACK)), int(constants["count"] or 0))
    if count > _MOST_ECHOES:
        raise InputError(f"epg handles trains of at most {_MOST_ECHOES} echoes; this one has {count:,}")
    return {"spacing": spacing, "first": first, "count": count}


def echoes(T2: Array, T1: float, angle: Array, spacing: float, count: int) -> Float[Array, " count"]:
    """Each echo's amplitude, over what the first would be with perfect refocusing. Late ones may be negative.

    Under the CPMG condition the states are real, and only the odd orders matter. An order above half the train cannot
    be refocused in time.
    """
    cos, sin = jnp.cos(jnp.radians(angle)), jnp.sin(jnp.radians(angle))
    kept, refocused = (1 + cos) / 2, (1 - cos) / 2
    transverse_decay, longitudinal_decay = jnp.exp(-spacing / T2), math.exp(-spacing / T1)

    def pulse_and_wait(states: tuple[Array, Array, Array], _: None) -> tuple[tuple[Array, Array, Array], Array]:
        dephasing, rephasing, stored = states
        dephasing, rephasing, stored = (
            kept * dephasing + refocused * rephasing + sin * stored,
            refocused * dephasing + kept * rephasing - sin * stored,
            sin / 2 * (rephasing - dephasing) + cos * stored,
        )
        echo = rephasing[0]
        dephasing = transverse_decay * jnp.concatenate([rephasing[:1], dephasing[:-1]])
        rephasing = transverse_decay * jnp.pad(rephasing[1:], (0, 1))
        return (dephasing, rephasing, longitudinal_decay * stored), echo

    empty = jnp.zeros(count // 2 + 1, jnp.result_type(cos, transverse_decay))
    return lax.scan(pulse_and_wait, (empty.at[0].set(1), empty, empty), length=count)[1]


@model(
    T2=relaxation_time(),
    angle=Parameter(50.0, 180.0, "deg", domain=(1.0, 180.0)),
    contains={"mono": {"angle": 180}},
    constants_from_echoes=echo_train,
    decay_time_is="T2",
    along="te",
    equation="a CPMG train by the extended phase graph",
    reference="Hennig, 1991",
)
def epg(
    t: Array, T2: Array, angle: Array, T1: float = 1.0, spacing: Any = None, first: Any = None, count: Any = None
) -> Array:
    """Spin echoes with their stimulated echoes, for a refocusing `angle` in degrees."""
    if count is None:
        raise InputError("epg must know its echo train, so its times cannot be traced or designed")
    echo_times = first + spacing * jnp.arange(count, dtype=t.dtype)
    amplitudes = jnp.exp(-first / T2) * abs(echoes(T2, T1, angle, spacing, count))
    # Between echoes there is no signal to model, so a curve is drawn by interpolating what the exponential misses.
    return jnp.exp(-t / T2) + jnp.interp(t, echo_times, amplitudes - jnp.exp(-echo_times / T2))

"""Problems D^α u = f with known end values: exact, published to ten decimals, or computed to about 1e-12."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gamma


class Problem(NamedTuple):
    """`f` takes α as its `args`. `end_values` are the leading components at `end`."""

    f: Any
    alpha: Any
    u0: list
    end: float
    end_values: list


def diethelm(t, u, a):
    forcing = gamma(9.0) / gamma(9 - a) * t ** (8 - a) - 3 * gamma(5 + a / 2) / gamma(5 - a / 2) * t ** (4 - a / 2)
    return forcing + 9 / 4 * gamma(a + 1) + (1.5 * t ** (a / 2) - t**4) ** 3 - u**1.5


def li(t, u, a):
    forcing = 120 / gamma(6 - a) * t ** (5 - a) - 72 / gamma(5 - a) * t ** (4 - a) + 12 / gamma(4 - a) * t ** (3 - a)
    return forcing + (t**5 - 3 * t**4 + 2 * t**3) ** 2 - u**2


PROBLEMS = {
    # Guglielmi and Hairer (2025), by way of ModelingToolkit.jl
    "dff_0.5": Problem(diethelm, 0.5, [0.0], 1.0, [0.25]),
    # Guglielmi and Hairer (2025), by way of ModelingToolkit.jl
    "dff_0.3": Problem(diethelm, 0.3, [0.0], 1.0, [0.25]),
    # pycaputo tests/test_fode_caputo.py
    "li2015": Problem(li, 0.5, [0.0], 1.0, [0.0]),
    # a standard test problem
    "stiff_linear": Problem(
        lambda t, u, a: [-50 * u[0], -49 * u[0] - u[1]],
        0.5,
        [2.0, 3.0],
        20.0,
        [0.005046214582903683, 0.1282601546707959],
    ),
    # SciFracX/FractionalDiffEq.jl test/fode_bench_probs.jl (Xue-Bai)
    "xue_bai_1": Problem(
        lambda t, u, a: [t**0.3 / gamma(1.3) - 2 / gamma(2.3) * jnp.maximum(t - 1, 0) ** 1.3], 0.7, [0.0], 2.0, [1.0]
    ),
    # SciFracX/FractionalDiffEq.jl test/fode_bench_probs.jl (Xue-Bai)
    "xue_bai_5": Problem(
        lambda t, u, a: [
            (((u[1] - 0.5) * (u[2] - 0.3)) ** (1 / 6) + jnp.sqrt(t)) / jnp.sqrt(np.pi),
            gamma(2.2) * (u[0] - 1),
            gamma(2.8) / gamma(2.2) * (u[1] - 0.5),
        ],
        [0.5, 0.2, 0.6],
        [1.0, 0.5, 0.3],
        5.0,
        [6.0, 7.398648307306074, 18.41949159194239],
    ),
    # a standard test problem
    "brusselator_0.7": Problem(
        lambda t, u, a: [1 - 4 * u[0] + u[0] ** 2 * u[1], 3 * u[0] - u[0] ** 2 * u[1]],
        0.7,
        [1.2, 2.8],
        5.0,
        [0.8904632063462272, 3.326603532694057],
    ),
    # a standard test problem
    "brusselator_multi": Problem(
        lambda t, u, a: [1 - 4 * u[0] + u[0] ** 2 * u[1], 3 * u[0] - u[0] ** 2 * u[1]],
        [0.8, 0.7],
        [1.2, 2.8],
        100.0,
        [1.706502172199, 1.940414058005],
    ),
    # Guglielmi and Hairer (2025), by way of ModelingToolkit.jl
    "brusselator_GH": Problem(
        lambda t, u, a: [u[2], 3 * u[0] - u[0] ** 2 * u[1], 1 - 4 * u[0] + u[0] ** 2 * u[1]],
        [1.0, 0.8, 0.3],
        [1.2, 2.8, 1.0],
        220.0,
        [1.0097684171, 2.1581264031],
    ),
    # pycaputo examples/tutorial-brusselator.py
    "brusselator_pycaputo": Problem(
        lambda t, u, a: [1 - 5 * u[0] + u[0] ** 2 * u[1], 4 * u[0] - u[0] ** 2 * u[1]],
        0.8,
        [1.0, 2.0],
        50.0,
        [0.4065930265832062, 4.450095604305635],
    ),
    # Guglielmi and Hairer (2025), by way of ModelingToolkit.jl
    "multiterm": Problem(
        lambda t, u, a: [u[1], u[2], u[3], u[4], u[5], 6 * jnp.cos(t) - u[5] - u[4] - 4 * u[2] - u[1] - 4 * u[0]],
        0.5,
        [1.0, 0.0, 1.0, 0.0, -1.0, 0.0],
        100.0,
        [0.35595323117792144],
    ),
    # FractionalDiffEq.jl
    "bagley_torvik": Problem(
        lambda t, u, a: [u[1], u[2], u[3], 8 * (t <= 1) - u[3] - u[0]],
        0.5,
        [0.0, 0.0, 0.0, 0.0],
        30.0,
        [0.03587938288263682, 0.001124873344307776, -0.010328344994473793, -0.020879978903264186],
    ),
    # pycaputo examples/tutorial-van-der-pol-adaptive.py
    "vdp_4": Problem(
        lambda t, u, a: [u[1], 4 * (1 - u[0] ** 2) * u[1] - u[0]],
        0.8,
        [1.0, 0.0],
        4.0,
        [1.0142732650259036, -0.3345938337243121],
    ),
}

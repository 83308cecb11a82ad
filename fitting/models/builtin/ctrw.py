"""The continuous-time random walk."""

from collections.abc import Mapping
from typing import Any, ClassVar

from ...common.arrays import Curves, Jacobian
from ...common.parameter import Parameter
from ..diffusion import ALPHA, BETA, DIFFUSIVITY, RandomWalk


class ContinuousTimeRandomWalk(RandomWalk):
    """S(b) = A0 E_α(−(bD)^β), where α describes the waiting times and β the lengths of the jumps."""

    name: ClassVar[str] = "ctrw"
    declared: ClassVar[Mapping[str, Parameter]] = {"D": DIFFUSIVITY, "alpha": ALPHA, "beta": BETA}
    contains: ClassVar[Mapping[str, Mapping[str, float | str]]] = {
        "qdi": {"beta": "alpha"},
        "subdiffusion": {"beta": 1},
        "stretched_adc": {"alpha": 1},
    }
    nested: ClassVar[str | None] = "qdi"
    equation: ClassVar[str] = "E_α(−(bD)^β)"
    reference: ClassVar[str] = "Ingo et al., 2014; Karaman et al., 2016"
    colour: ClassVar[str | None] = "#009e73"

    A0: Any
    D: Any
    alpha: Any
    beta: Any
    C: Any = 0.0

    @staticmethod
    def exponents(*values: Any) -> tuple[Any, Any]:
        return values[0], values[1]

    @staticmethod
    def by_parameters(by_alpha: Curves, by_beta: Curves) -> Jacobian:
        return [by_alpha, by_beta]

"""Quasi-diffusion."""

from collections.abc import Mapping
from typing import Any, ClassVar

from ...common.arrays import Curves, Jacobian
from ...common.parameter import Parameter
from ..diffusion import ALPHA, DIFFUSIVITY, RandomWalk


class QuasiDiffusion(RandomWalk):
    """S(b) = A0 E_α(−(bD)^α): a random walk whose mean squared displacement still grows linearly in time."""

    name: ClassVar[str] = "qdi"
    declared: ClassVar[Mapping[str, Parameter]] = {"D": DIFFUSIVITY, "alpha": ALPHA}
    contains: ClassVar[Mapping[str, Mapping[str, float | str]]] = {"adc": {"alpha": 1}}
    nested: ClassVar[str | None] = "adc"
    equation: ClassVar[str] = "E_α(−(bD)^α)"
    reference: ClassVar[str] = "Barrick et al., 2020"
    colour: ClassVar[str | None] = "#e69f00"
    dashes: ClassVar[tuple[int, ...]] = (5, 4)

    A0: Any
    D: Any
    alpha: Any
    C: Any = 0.0

    @staticmethod
    def exponents(*values: Any) -> tuple[Any, Any]:
        return values[0], values[0]

    @staticmethod
    def by_parameters(by_alpha: Curves, by_beta: Curves) -> Jacobian:
        return [by_alpha + by_beta]

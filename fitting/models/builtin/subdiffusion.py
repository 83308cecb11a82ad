"""Subdiffusion."""

from collections.abc import Mapping
from typing import Any, ClassVar

import jax

from ...common.arrays import Curves, Jacobian, Points
from ...common.parameter import Parameter
from ..coordinates import Coordinates, DeclaredCoordinates, Parameters
from ..diffusion import ALPHA, DIFFUSIVITY, RandomWalk


class WithKurtosis(DeclaredCoordinates):
    """The usual coordinates. Decoding them gives K too."""

    def decode(self, x: Points) -> Parameters:
        return Subdiffusion.with_all_forms(super().decode(x))


class Subdiffusion(RandomWalk):
    """S(b) = A0 E_α(−bD). Its kurtosis K follows from α, and needs no limit on b."""

    name: ClassVar[str] = "subdiffusion"
    declared: ClassVar[Mapping[str, Parameter]] = {"D": DIFFUSIVITY, "alpha": ALPHA, "K": Parameter(0.0, 3.0)}
    contains: ClassVar[Mapping[str, Mapping[str, float | str]]] = {"adc": {"alpha": 1}}
    nested: ClassVar[str | None] = "adc"
    equation: ClassVar[str] = "E_α(−bD)"
    reference: ClassVar[str] = "Yang et al., 2022; Farquhar et al., 2024"
    colour: ClassVar[str | None] = "#999933"
    derived_parameters: ClassVar[tuple[str, ...]] = ("K",)
    coordinates: ClassVar[type[Coordinates]] = WithKurtosis

    A0: Any
    D: Any
    alpha: Any
    C: Any = 0.0

    @staticmethod
    def exponents(*values: Any) -> tuple[Any, Any]:
        return values[0], 1.0

    @staticmethod
    def by_parameters(by_alpha: Curves, by_beta: Curves) -> Jacobian:
        return [by_alpha]

    @staticmethod
    def with_all_forms(values: Mapping[str, Any]) -> dict[str, Any]:
        """With K = 6 Γ²(1 + α)/Γ(1 + 2α) − 3."""
        from scipy import special  # slow to import

        alpha = values["alpha"]
        gamma = jax.scipy.special.gamma if isinstance(alpha, jax.Array) else special.gamma
        return {**values, "K": 6 * gamma(1 + alpha) ** 2 / gamma(1 + 2 * alpha) - 3}

"""What an axis provides."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np
from jaxtyping import Float, Int
from numpy.typing import ArrayLike

from ..common.messages import InputError

MAX_SAMPLES = 200_000


@dataclass(frozen=True)
class Axis:
    """Where a signal was sampled. A subclass names the quantity, and everything else speaks of it in those words.

    Attributes:
        positions: In `unit`, in the order of the data. This is what a model's formula is given.
        weights: How many measurements each sample is the mean of, which is its weight in the fit. None is 1 for all.
    """

    positions: tuple[float, ...]
    weights: tuple[float, ...] | None = None

    # What arguments and summaries call the positions, such as "te", and what is measured along them.
    name: ClassVar[str]
    contrast: ClassVar[str]
    # The heading of the positions in a table that is written, with their unit.
    column: ClassVar[str]
    # Such as "echo time", "echo" and "echoes".
    quantity: ClassVar[str]
    sample: ClassVar[str]
    samples: ClassVar[str]
    # Positions are shown multiplied by `display_factor`, which puts them in `display_unit`.
    unit: ClassVar[str]
    display_unit: ClassVar[str]
    display_factor: ClassVar[float]
    # What is fitted, and which parameters are fixed, unless the user says.
    default_models: ClassVar[tuple[str, ...]]
    default_fix: ClassVar[Mapping[str, float]] = {}
    # The map by which tables compare the models' rates of decay: their 1/e time, or a parameter that they share.
    headline: ClassVar[str] = "decay_time"
    # Whether the signal evolves along the axis, so that it has a phase, and a solver can step from sample to sample.
    is_time: ClassVar[bool] = True

    @classmethod
    def checked(cls, positions: ArrayLike, weights: ArrayLike | None = None) -> Self:
        """The axis, if a curve can be fitted along it."""
        values = np.asarray(positions, float)
        if values.ndim != 1 or not 2 <= len(values) <= MAX_SAMPLES:
            raise InputError(
                f"there must be between 2 and {MAX_SAMPLES:,} {cls.quantity}s, in one list; got shape {values.shape}"
            )
        if not (np.isfinite(values).all() and values.min() >= 0):
            raise InputError(f"{cls.quantity}s must be finite and not negative")
        if values.min() == values.max():
            raise InputError(f"every {cls.quantity} is {values[0]:g} {cls.unit}, so there is no decay to fit")
        if weights is None:
            return cls(tuple(values.tolist()))
        counts = np.asarray(weights, float)
        if counts.shape != values.shape or not (np.isfinite(counts) & (counts > 0)).all():
            raise InputError(f"there must be one positive weight for each {cls.quantity}")
        return cls(tuple(values.tolist()), tuple(counts.tolist()))

    @classmethod
    def from_record(cls, record: Mapping[str, Any]) -> Self:
        """The inverse of `record`."""
        return cls(tuple(record[cls.name]), tuple(record["weights"]) if "weights" in record else None)

    def record(self) -> dict[str, Any]:
        """As plain data, for a summary."""
        return {self.name: self.positions} | ({"weights": self.weights} if self.weights else {})

    def sidecar(self) -> dict[str, Any]:
        """The fields that describe it in the sidecar of a BIDS map."""
        return {}

    def __len__(self) -> int:
        return len(self.positions)

    def doubts(self) -> list[str]:
        """Warnings about positions outside the plausible range, which are usually in another unit."""
        return []

    @property
    def order(self) -> Int[np.ndarray, " samples"]:
        """What sorts the samples. The engine holds them in this order."""
        return np.argsort(self.positions, kind="stable")

    @property
    def increasing(self) -> Float[np.ndarray, " samples"]:
        return np.sort(self.positions)

    @property
    def counts(self) -> Float[np.ndarray, " samples"]:
        """The weights, in the order of the data."""
        return np.ones(len(self)) if self.weights is None else np.array(self.weights)

    @property
    def increasing_weights(self) -> Float[np.ndarray, " samples"]:
        """The weights of the `increasing` positions."""
        return self.counts[self.order]

    @classmethod
    def label(cls) -> str:
        """For a plot, such as "echo time (ms)"."""
        return f"{cls.quantity} ({cls.display_unit})"

    def describe(self, most: int = 16) -> str:
        """Such as "5, 10, 15 ms", shortened if there are over `most`."""
        shown = [f"{self.display_factor * position:.6g}" for position in self.positions]
        return ", ".join(shown if len(shown) <= most else [*shown[:6], "...", *shown[-2:]]) + f" {self.display_unit}"

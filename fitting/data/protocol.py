"""How each sample was acquired: a table with named columns, and a row for each sample."""

import functools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from numpy.typing import ArrayLike

from ..common.messages import InputError

MAX_SAMPLES = 200_000


class Column(NamedTuple):
    """The words for a column. Its values are in `unit`, and are shown times `display_factor`, in `display_unit`.

    `bids_key` is its name in a sidecar. The last fields apply when it is the leading column: what a sample is called,
    what is being measured, and which models are fitted unless the user says.
    """

    name: str
    quantity: str
    unit: str = ""
    display_unit: str = ""
    display_factor: float = 1.0
    bids_key: str = ""
    sample: str = "volume"
    samples: str = "volumes"
    contrast: str = ""
    default_models: tuple[str, ...] = ()

    @property
    def heading(self) -> str:
        """For a table that is written, such as "te_s"."""
        return f"{self.name}_{self.unit}".replace("/", "_per_").replace("^", "").rstrip("_")

    @property
    def key(self) -> str:
        """Under which a summary lists the files of the samples."""
        return "volumes" if " " in self.samples else self.samples

    @property
    def label(self) -> str:
        """For a plot, such as "echo time (ms)"."""
        return f"{self.quantity} ({self.display_unit})" if self.display_unit else self.quantity


_SECONDS = ("s", "ms", 1e3)
TE = Column(
    "te", "echo time", *_SECONDS, "EchoTime", "echo", "echoes", "relaxation", ("mono", "fractional", "tempered")
)
B = Column("b", "b-value", "s/mm^2", "s/mm²", 1.0, "BValues", "shell", "shells", "diffusion", ("adc", "qdi", "ctrw"))
TI = Column(
    *("ti", "inversion time", *_SECONDS, "InversionTime", "inversion time", "inversion times"),
    *("inversion recovery", ("ir", "fractional_ir", "tempered_ir")),
)
FLIP = Column(
    "flip",
    "flip angle",
    "deg",
    "degrees",
    1.0,
    "FlipAngle",
    "flip angle",
    "flip angles",
    "variable flip angle",
    ("vfa",),
)
T1_COLUMNS = (TI.name, FLIP.name)
# Of those that vary, the first leads, unless the models need another.
COLUMNS = {
    column.name: column
    for column in (
        B,
        TI,
        FLIP,
        TE,
        Column("tr", "repetition time", *_SECONDS, "RepetitionTimeExcitation"),
        Column("diffusion_time", "diffusion time", *_SECONDS, "DiffusionTime"),
    )
}
# In seconds. If even the shortest time is longer, the times are probably in milliseconds.
_LONGEST_FIRST = {"te": 1.0, "ti": 10.0, "tr": 30.0, "diffusion_time": 3.0}


def column(name: str) -> Column:
    """One of `COLUMNS`, or a user's own."""
    return COLUMNS.get(name) or Column(name, f"{name} value")


@dataclass(frozen=True)
class Protocol:
    """How each sample was acquired. `protocol["te"]` is a column, and `len(protocol)` counts the rows.

    `te`, `ti`, `tr` and `diffusion_time` are in seconds, `flip` is in degrees, and `b` is in s/mm². Other columns may
    have any name and unit. Wherever a protocol is wanted, a dictionary of its columns will do.

    Attributes:
        names: those of the columns. The first is the leading column: the samples are sorted and plotted along it.
        values: each column's, in the order of the data.
        weights: how many volumes each sample is the mean of, which is its weight in the fit. None is 1 for all.
    """

    names: tuple[str, ...]
    values: tuple[tuple[float, ...], ...]
    weights: tuple[float, ...] | None = None

    @classmethod
    def of(cls, columns: Any, weights: ArrayLike | None = None) -> "Protocol":
        """The protocol with these columns, if a curve can be fitted to it.

        Args:
            columns: a list of values for each name, or one value for all the rows.
            weights: one for each row.
        """
        if isinstance(columns, Protocol):
            return columns
        arrays = _as_arrays(columns)
        varying = [name for name in (*COLUMNS, *arrays) if name in arrays and np.ptp(arrays[name])]
        if not varying:
            first = column(next(iter(arrays)))
            value = f"{arrays[first.name][0]:g} {first.unit}".strip()
            raise InputError(f"every {first.quantity} is {value}, and nothing else varies, so there is no decay to fit")
        if "b" in varying:
            _require_b_unit(arrays["b"])
        names = tuple(dict.fromkeys([varying[0], *arrays]))
        values = tuple(tuple(arrays[name].tolist()) for name in names)
        if weights is None:
            return cls(names, values)
        counts = np.asarray(weights, float)
        if counts.shape != (len(values[0]),) or not (np.isfinite(counts) & (counts > 0)).all():
            raise InputError("there must be one positive weight for each row of the protocol")
        return cls(names, values, tuple(counts.tolist()))

    @classmethod
    def from_record(cls, record: Mapping[str, Any]) -> "Protocol":
        """The inverse of `record`."""
        columns = record.get("protocol") or {name: record[name] for name in ("te", "b") if name in record}
        weights = tuple(record["weights"]) if "weights" in record else None
        return cls(tuple(columns), tuple(map(tuple, columns.values())), weights)

    def record(self) -> dict[str, Any]:
        """As plain data, for a summary. Echo times and b-values also have keys of their own."""
        columns = dict(zip(self.names, self.values, strict=True))
        own_keys = {name: columns[name] for name in ("te", "b") if name in columns}
        return own_keys | {"protocol": columns} | ({"weights": self.weights} if self.weights else {})

    def sidecar(self) -> dict[str, Any]:
        """The fields that describe it in the sidecar of a BIDS map."""
        fields = {}
        for name in self.names:
            key, varies = column(name).bids_key or name, name in self.varying
            # BIDS allows only a single number under the keys of these two.
            fields[f"{key}List" if varies and name in ("ti", "tr") else key] = self[name] if varies else self[name][0]
        return fields | ({"VolumesPerShell": self.counts.astype(int)} if "b" in self.varying else {})

    def keys(self) -> tuple[str, ...]:
        """The names of the columns."""
        return self.names

    def __iter__(self) -> Iterator[str]:
        return iter(self.names)

    def __getitem__(self, name: str) -> Float[np.ndarray, " samples"]:
        return np.array(dict(zip(self.names, self.values, strict=True))[name])

    def get(self, name: str, default: Any = None) -> Any:
        """That column, if there is one."""
        return self[name] if name in self.names else default

    def __len__(self) -> int:
        return len(self.values[0])

    @property
    def leading(self) -> Column:
        return column(self.names[0])

    @property
    def positions(self) -> Float[np.ndarray, " samples"]:
        """The values of the leading column."""
        return np.array(self.values[0])

    @functools.cached_property
    def t_max(self) -> float:
        """The largest position, which the engine's kernels call 1."""
        return float(abs(self.positions).max())

    @property
    def echo_times(self) -> Float[np.ndarray, " samples"]:
        """The times over which the phase grows. They are 0 if the protocol has none."""
        return self.get("te", np.zeros(len(self)))

    @property
    def counts(self) -> Float[np.ndarray, " samples"]:
        """The weights, as an array."""
        return np.ones(len(self)) if self.weights is None else np.array(self.weights)

    @functools.cached_property
    def varying(self) -> tuple[str, ...]:
        """The names of the columns that differ between samples."""
        return tuple(name for name, values in zip(self.names, self.values, strict=True) if min(values) < max(values))

    @property
    def is_echo_train(self) -> bool:
        """Whether the echo time alone varies. Only then has a signal a 1/e time, and by default an offset."""
        return self.varying == ("te",)

    @property
    def is_decay(self) -> bool:
        """Whether the echo time or the b-value alone varies, so that a signal usually falls from start to end."""
        return self.varying in (("te",), ("b",))

    @property
    def order(self) -> Int[np.ndarray, " samples"]:
        """What sorts the rows: by the leading column, and then by the others."""
        return np.lexsort(self.values[::-1])

    @functools.cached_property
    def in_order(self) -> "Protocol":
        """With its rows sorted, as the engine holds them."""
        return self.take(self.order)

    @property
    def is_new(self) -> Bool[np.ndarray, " samples"]:
        """Which of the sorted rows differ from the one before."""
        return np.asarray(np.diff(self.in_order.values, prepend=np.nan).any(0))

    def take(self, rows: Any) -> "Protocol":
        """With only these rows."""
        weights = self.weights and tuple(self.counts[rows].tolist())
        return Protocol(self.names, tuple(map(tuple, np.array(self.values)[:, rows].tolist())), weights)

    def led_by(self, name: str) -> "Protocol":
        """With this column as the leading one."""
        columns = {name: (), **dict(zip(self.names, self.values, strict=True))}
        return Protocol(tuple(columns), tuple(columns.values()), self.weights)

    def at(self, positions: ArrayLike) -> "Protocol":
        """With other values of the leading column, which must be the only one that varies."""
        if others := [name for name in self.varying if name != self.names[0]]:
            raise InputError(f"{others[0]} varies too, so give a whole protocol, with {', '.join(self.names)}")
        leading = tuple(np.asarray(positions, float).ravel().tolist())
        return Protocol(self.names, (leading, *(values[:1] * len(leading) for values in self.values[1:])))

    @property
    def is_one_curve(self) -> bool:
        """Whether any other column that varies follows the leading one, as a repetition time may follow an inversion
        time."""
        steps = np.diff(self.in_order.values)[:, self.is_new[1:]]
        return bool(steps[0].all() and (steps >= 0).all())

    def refined(self, steps: int) -> "Protocol":
        """Its distinct rows in order, with so many `steps` from each to the next."""
        rows = np.array(self.in_order.values)[:, self.is_new]
        places = np.arange((rows.shape[1] - 1) * steps + 1) / steps
        return Protocol(self.names, tuple(tuple(np.interp(places, range(len(row)), row).tolist()) for row in rows))

    def abscissa(self) -> tuple[Float[np.ndarray, " samples"], str]:
        """Where a plot puts each sample, and its axis' label. Unless it `is_one_curve`, the samples are counted."""
        if self.is_one_curve:
            return self.leading.display_factor * self.positions, self.leading.label
        return 1.0 + np.argsort(self.order), f"sample, in order of {', then '.join(self.varying)}"

    def doubts(self) -> list[str]:
        """Warnings about times that are implausibly long."""
        shortest = {name: self[name].min() for name in _LONGEST_FIRST if name in self.names}
        # Small flip angles are used only with short repetition times.
        longest = _LONGEST_FIRST | ({"tr": 1.0} if "flip" in self.varying and self["flip"].max() < 45 else {})
        return [
            f"the shortest {column(name).quantity} is {time:g} s; {name} must be in seconds"
            for name, time in shortest.items()
            if time > longest[name]
        ]

    def describe(self, most: int = 16) -> str:
        """Such as "5, 10, 15 ms", or "0 (×3), 1000 (×30) s/mm²". A list of over `most` values is shortened."""
        parts: list[str] = []
        for name in self.names:
            values = self[name].round(1) if name == "b" else column(name).display_factor * self[name]
            shown = [f"{value:.6g}" for value in (values if name in self.varying else values[:1])]
            if not parts and self.counts.max() > 1 and len(self) <= most:
                shown = [f"{value} (×{count:g})" for value, count in zip(shown, self.counts, strict=False)]
            listed = ", ".join(shown if len(shown) <= most else [*shown[:6], "...", *shown[-2:]])
            parts.append(f"{name if parts else ''} {listed} {column(name).display_unit}".strip())
        return "; ".join(parts)


def given_protocol(te: Any, b: Any = None, protocol: Any = None) -> Protocol:
    """From whichever of a function's arguments the user gave."""
    given = [one for one in (te, b, protocol) if one is not None]
    if len(given) != 1:
        raise InputError("give the echo times as te, or the b-values as b, or a protocol, but not both or several")
    if protocol is not None or hasattr(te, "keys"):
        return Protocol.of(given[0])
    return Protocol.of({"te": te} if b is None else {"b": np.squeeze(b)})


def _as_arrays(columns: Any) -> dict[str, Float[np.ndarray, " samples"]]:
    if not hasattr(columns, "keys") or not len(columns.keys()):
        raise InputError('a protocol must name its columns, as in {"flip": [3, 20], "tr": 0.015}')
    arrays = {}
    for name in columns.keys():  # noqa: SIM118  (a table that is not a dictionary may iterate over its rows)
        try:
            arrays[name] = np.asarray(columns[name], float)
        except (TypeError, ValueError):
            raise InputError(f"the protocol's column {name} must hold numbers") from None
    longest = max(arrays, key=lambda name: arrays[name].size)
    if arrays[longest].ndim != 1 or not 2 <= arrays[longest].size <= MAX_SAMPLES:
        raise InputError(
            f"there must be between 2 and {MAX_SAMPLES:,} {column(longest).quantity}s, in one list; got shape "
            f"{arrays[longest].shape}"
        )
    for name, values in arrays.items():
        if values.shape not in ((), arrays[longest].shape):
            raise InputError(
                f"the protocol's column {longest} has {arrays[longest].size} rows, but {name} has {values.size}; give "
                "each column a value for every row, or one number for all"
            )
        if not np.isfinite(values).all() or (name in COLUMNS and values.min() < 0):
            raise InputError(f"{column(name).quantity}s must be finite" + " and not negative" * (name in COLUMNS))
    return {name: np.broadcast_to(values, arrays[longest].shape) for name, values in arrays.items()}


def _require_b_unit(values: Float[np.ndarray, " volumes"]) -> None:
    lowest, highest = values[values > 0.01 * values.max()].min(), values.max()
    problem = f"the b-values reach {highest:g}, but their unit must be s/mm²"
    if highest < 50:
        raise InputError(f"{problem}; if they are in ms/µm², multiply them by 1,000")
    if highest > 1e6 or lowest > 4e4:
        raise InputError(f"{problem}; if they are in s/m², divide them by 1,000,000, and if in s/cm², by 100")

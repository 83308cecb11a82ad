"""What bench-top NMR instruments export: Bruker's minispec, Oxford Instruments' GeoSpec and Magritek's Spinsolve."""

import re
from pathlib import Path

import numpy as np
from jaxtyping import Complex, Float

from ...common.messages import InputError
from .echo_times import SECONDS
from .text import read_text, require_within_limit

_PART = re.compile(r"(?<![a-z])(?:(?P<real>real|re)|imaginary|imag|im)(?:part|teil)?(?![a-z])", re.IGNORECASE)
# GeoSpec's TestType for a CPMG decay, an inversion recovery and a free induction decay.
_GEOSPEC_UNITS = {"3": "ms", "7": "ms", "9": None}
_PROSPA_HEADER_BYTES = 32


def geospec_data(text: str, path: Path) -> tuple[str, str | None]:
    """The text with GeoSpec's settings blanked, and the unit of its times. Other text is returned as it is."""
    start = re.search(r'^[ \t"]*\[Data\].*$', text, re.MULTILINE | re.IGNORECASE)
    if not start:
        return text, None
    test = re.search(r"^\W*TestType\s*=\s*(\d+)", text[: start.start()], re.MULTILINE)
    if test and test[1] not in _GEOSPEC_UNITS:
        raise InputError(f"{path} is a GeoSpec test of type {test[1]}, which is not one curve against time")
    data = re.split(r"^\[[\w ]+\]\W*$", text[start.end() :], maxsplit=1, flags=re.MULTILINE)[0]
    return "\n" * text.count("\n", 0, start.end()) + data, _GEOSPEC_UNITS[test[1]] if test else "ms"


def read_prospa(path: Path) -> tuple[Float[np.ndarray, " points"], Complex[np.ndarray, " points"]]:
    """Spinsolve's binary `.1d`: a header, the times, and then real and imaginary values in turn, all in float32."""
    require_within_limit(path)
    content = path.read_bytes()
    points = int.from_bytes(content[16:20], "little")
    if content[:4] != b"SORP" or not points or len(content) != _PROSPA_HEADER_BYTES + 12 * points:
        raise InputError(f"{path} is not a whole Spinsolve file of times and complex values; export the decay as text")
    times = np.frombuffer(content, "<f4", points, _PROSPA_HEADER_BYTES)
    return times.astype(float), np.frombuffer(content, "<c8", points, _PROSPA_HEADER_BYTES + 4 * points).astype(complex)


def spinsolve_unit(path: Path, times: np.ndarray) -> str | None:
    """The unit in which the times' spacing is the echo time of the `acqu.par` beside the file, which is in µs."""
    if not (parameters := path.with_name("acqu.par")).is_file() or len(times) < 2:
        return None
    found = re.search(r"^\s*echoTime\s*=\s*(\d+(?:\.\d*)?(?:[eE][-+]?\d+)?)", read_text(parameters), re.MULTILINE)
    echo_time, spacing = 1e-6 * float(found[1]) if found else 0, np.ptp(times) / (len(times) - 1)
    units = [unit for unit, seconds in SECONDS.items() if abs(spacing * seconds - echo_time) < 0.1 * echo_time]
    return units[0] if units else None


def named_pairs(names: dict[int, str]) -> dict[int, int]:
    """The column of each real part, and that of its imaginary part, where headings differ in that word alone."""
    columns: dict[bool, dict[str, list[int]]] = {True: {}, False: {}}
    for column, name in names.items():
        if word := _PART.search(name):
            columns[bool(word["real"])].setdefault(_PART.sub("", name).lower(), []).append(column)
    return {
        real: imaginary
        for rest, reals in columns[True].items()
        for real, imaginary in zip(reals, columns[False].get(rest, []), strict=False)
    }


def phased(signal: Complex[np.ndarray, " points"]) -> tuple[Complex[np.ndarray, " points"], float]:
    """The signal turned so that its imaginary part is least, and the angle that was taken out, in radians.

    Unlike the modulus, the real part then has noise of mean 0. A decay starts positive, and a recovery ends so.
    """
    finite = signal[np.isfinite(signal)]
    if not len(finite):
        return signal, 0.0
    angle = np.angle(np.sum(finite**2)) / 2
    real, few = (finite * np.exp(-1j * angle)).real, 1 + len(finite) // 50
    first, last = real[:few].mean(), real[-few:].mean()
    if (last if abs(last) > 0.5 * abs(first) else first) < 0:
        angle += np.pi
    return signal * np.exp(-1j * angle), float(np.angle(np.exp(1j * angle)))


def has_one_phase(signal: Complex[np.ndarray, " points"], tolerance: float = 0.05) -> bool:
    """Whether phasing leaves only noise in the imaginary part, and at most `tolerance` of the real part."""
    turned = phased(signal[np.isfinite(signal)])[0]
    noise_power = np.sum(np.diff(turned.imag, 2) ** 2) / 6
    return bool(np.sum(turned.imag**2) < tolerance**2 * np.sum(turned.real**2) + 1.5 * noise_power)


def is_one_curve(real: np.ndarray, imaginary: np.ndarray, is_from_an_instrument: bool) -> bool:
    """Whether two columns without headings are the parts of one curve. In a plain table they are two curves, unless
    one of them is the other's mirror image."""
    starts = [np.nanmean(column[: 1 + len(column) // 8]) for column in (real, imaginary)]
    if not is_from_an_instrument:
        return bool(min(starts) < -0.1 * max(starts)) and has_one_phase(real + 1j * imaginary, 0.02)
    rings = min(np.nanquantile(real, 0.02), np.nanquantile(imaginary, 0.02)) < -0.2 * max(starts)
    return bool(rings or min(starts) < 0.15 * max(starts)) or has_one_phase(real + 1j * imaginary, 0.02)

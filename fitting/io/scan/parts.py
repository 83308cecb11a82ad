"""Telling magnitude, phase, real and imaginary images apart by their values, since their tags are often lost."""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from ...data.appearance import has_negatives, is_phase, sample, some_of
from ..nifti import Image
from ..readers.description import Part

# How far a magnitude may be from the modulus of two parts. Scanners filter and unwarp each image separately, which
# costs GE's late echoes 4%. Parts that have no negative values might be a time series, and so are allowed less.
_SIGNED_MISMATCH, _UNSIGNED_MISMATCH = 0.25, 0.05

# One volume for each echo, as an image and an index into it.
Stack = Sequence[tuple[Image, int]]


def tell_apart(stacks: Sequence[Stack]) -> dict[Part, int]:
    """Which stack is which part, if they are two to four parts of one signal. The real part precedes the imaginary."""
    if not 2 <= len(stacks) <= 4:
        return {}
    values = [np.stack(_thinned(stack)) for stack in stacks]
    kinds = [[sample(volume) for volume in volumes] for volumes in values]
    plain = [i for i, kind in enumerate(kinds) if not is_phase(kind) and not has_negatives(kind)]
    if len(stacks) == 2:
        if not any(map(is_phase, kinds)):
            # Phase that was shifted to be positive, and never wraps, shows only in that it does not decay.
            falls = [kind[-1].mean() / max(kind[0].mean(), 1e-30) for kind in kinds]
            faster = int(np.argmin(falls))
            return {Part.MAGNITUDE: faster, Part.PHASE: 1 - faster} if min(falls) < 0.8 and max(falls) > 0.97 else {}
        if plain and not _fades_with(values[1 - plain[0]], values[plain[0]]):
            return {Part.MAGNITUDE: plain[0], Part.PHASE: 1 - plain[0]}
        return {Part.REAL: 0, Part.IMAGINARY: 1}

    def mismatch(order: tuple[int, ...]) -> float:
        """Over what is allowed."""
        modulus, real, imaginary = (values[i] for i in order)
        is_unsigned, least = set(order) <= set(plain), min(np.linalg.norm(real), np.linalg.norm(imaginary))
        # A blank or a noise volume would make any two like volumes of a time series pass.
        is_lopsided = least <= (0.2 if is_unsigned else 0) * np.linalg.norm(modulus)
        if not modulus.any() or (is_lopsided and (order != (0, 1, 2) or least > 0)):
            return math.inf
        allowed = _UNSIGNED_MISMATCH if is_unsigned else _SIGNED_MISMATCH
        return float(np.linalg.norm(modulus - np.hypot(real, imaginary)) / np.linalg.norm(modulus) / allowed)

    orders = [
        order for order in itertools.permutations(range(len(stacks)), 3) if order[0] in plain and order[1] < order[2]
    ]
    if not orders or mismatch(best := min(orders, key=mismatch)) > 1:
        return {}
    told = dict(zip((Part.MAGNITUDE, Part.REAL, Part.IMAGINARY), best, strict=True))
    if others := set(range(len(stacks))) - set(best):
        told[Part.PHASE] = others.pop()
    return told


def _fades_with(signed: np.ndarray, plain: np.ndarray) -> bool:
    """Whether `signed` is faint in the background, as a real or an imaginary part is. Phase is as wide there."""
    bright = np.quantile(plain, 0.99)
    background, tissue = signed[(plain < 0.05 * bright) & (signed != 0)], signed[plain > 0.5 * bright]
    return bool(len(background) > 20 and len(tissue) and abs(tissue).mean() > 3 * abs(background).mean())


def magnitudes_in(image: Image) -> list[int]:
    """The volumes of a time series that are magnitudes, if others are phase or signed parts; otherwise all."""

    def is_magnitude(volume: np.ndarray) -> bool:
        return not is_phase([sample(volume)]) and not has_negatives([sample(volume)])

    everything = list(range(image.volumes))
    # Parts come in turns or in blocks, so a few volumes show whether there are several.
    few = sorted({*everything[:4], image.volumes // 2, image.volumes - 1})
    if len(set(map(is_magnitude, image.read(few, verify=False)))) == 1:
        return everything
    return [i for i, volume in enumerate(image.read(everything, verify=False)) if is_magnitude(volume)]


def samples(stack: Stack) -> list[np.ndarray]:
    """Some of the nonzero values of the first, middle and last volumes."""
    return [sample(volume) for volume in _thinned(stack)]


def _thinned(stack: Stack) -> list[np.ndarray]:
    """The same voxels of the first, middle and last volumes."""
    found = []
    for position in sorted({0, len(stack) // 2, len(stack) - 1}):
        image, index = stack[position]
        (volume,) = image.read([index], verify=False)
        found.append(np.nan_to_num(some_of(volume), posinf=0, neginf=0).astype(float))
    return found

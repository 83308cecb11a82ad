"""What a compiled program depends on: its code, every value that it holds, and the machine."""

import contextlib
import functools
import hashlib
import os
import platform
import subprocess
from collections.abc import Iterator
from importlib import metadata
from pathlib import Path
from typing import Any

import jax
import numpy as np

_PROCESSOR_FIELDS = ("flags", "features", "model name", "cpu implementer", "cpu part", "isa")


def program_text(traced: jax.stages.Traced, lowered: jax.stages.Lowered) -> str:
    """Text that changes with the program's code and with any value that it reads.

    From JAX 0.12, a lowered program's own text leaves out its larger arrays, so a digest of those is added.
    """
    text = lowered.as_text()
    if "jax.const" not in text:
        return text
    digest = hashlib.sha256()
    for value in _constants(traced.jaxpr):
        is_key = isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)
        digest.update(np.asarray(jax.random.key_data(value) if is_key else value).tobytes())
    return text + digest.hexdigest()


def _constants(node: Any) -> Iterator[Any]:
    """Those of a jaxpr, and of all the jaxprs within it."""
    from jax.extend.core import Literal  # slow to import, and needed only to compile

    if isinstance(node, Literal):
        yield node.val
    elif isinstance(node, list | tuple):
        for item in node:
            yield from _constants(item)
    elif hasattr(node, "eqns"):
        yield from getattr(node, "consts", ())
        yield from _constants(getattr(node, "jaxpr", node).outvars)
        for equation in node.eqns:
            yield from _constants([*equation.invars, *equation.params.values()])


@functools.cache
def source_digest() -> str:
    """Changes with any edit to this package, and with the libraries that it traces through."""
    digest = hashlib.sha256(str([metadata.version(name) for name in ("optax", "equinox")]).encode())
    for package in ("fitting", "jaxtemper"):
        for source in sorted((Path(__file__).parents[2] / package).rglob("*.py")):
            digest.update(source.read_bytes())
    return digest.hexdigest()


@functools.cache
def machine(device: jax.Device) -> str:
    """All that machine code depends on."""
    versions = [metadata.version(name) for name in ("jax", "jaxlib")]
    runtime = device.id, device.device_kind, device.client.platform_version, os.environ.get("XLA_FLAGS")
    return f"{platform.system()} {platform.python_version()} {processor()} {versions} {runtime}"


@functools.cache
def processor() -> str:
    """Its model and its features. The nodes of a cluster may share a home folder, and not an instruction set.

    NumPy knows only the features that it uses itself, so the operating system is asked too.
    """
    described, known_to_numpy = os.environ.get("PROCESSOR_IDENTIFIER", ""), None
    with contextlib.suppress(AttributeError):  # this is not part of NumPy's stable interface
        known_to_numpy = np._core._multiarray_umath.__cpu_features__  # type: ignore[attr-defined]
    with contextlib.suppress(OSError):
        if platform.system() == "Darwin":
            query = ["/usr/sbin/sysctl", "machdep.cpu.brand_string", "hw.optional"]
            described = subprocess.run(query, capture_output=True, text=True, check=False).stdout
        else:
            first_core = Path("/proc/cpuinfo").read_text(encoding="utf-8", errors="replace").partition("\n\n")[0]
            described = str([line for line in first_core.lower().split("\n") if line.startswith(_PROCESSOR_FIELDS)])
    return f"{platform.machine()} {described} {known_to_numpy}"

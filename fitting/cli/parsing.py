"""What the commands share: option types, the syntax of values, and starting JAX only once those have passed."""

import contextlib
import math
import os
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Annotated, Any, Literal

from typer import Option

from ..common.messages import InputError

Out = Annotated[Path, Option(metavar="DIR", help="The folder for the results.")]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace finished results.")]
EchoTimes = Annotated[
    str | None, Option(metavar="LIST|FILE", help="Echo times, such as 2.7,6.1,9.5 or 5:5:30, or a file of them.")
]
ProtocolFile = Annotated[
    Path | None, Option(metavar="FILE", help="A table with a row for each volume, and columns such as te, flip or tr.")
]
TimeUnit = Annotated[Literal["s", "ms"] | None, Option(help="The unit of the echo times, where it is not evident.")]
Solver = Annotated[Literal["contour", "soe"], Option(help="Laplace inversion, or the fast L1 scan.")]


def seconds(te: str, unit: str | None) -> Any:
    from ..io.tables.echo_times import in_seconds, read_times

    values, how = in_seconds(read_times(te), unit, imaging=False)
    print(f"Echo times are {how}")
    return values


def assignments(
    texts: Iterable[str] | None, flag: str, form: str, counts: tuple[int, ...], blanks: bool = False
) -> dict[str, Any]:
    """`NAME=A:B` as {NAME: (A, B)}. The flag may be repeated, or hold several with commas between them."""
    table = {}
    for text in (part for given in texts or () for part in given.split(",")):
        name, equals, value = (part.strip() for part in text.partition("="))
        try:
            numbers = tuple(None if blanks and not part.strip() else float(part) for part in value.split(":"))
        except ValueError:
            numbers = ()
        if not equals or len(numbers) not in counts or any(n is not None and math.isnan(n) for n in numbers):
            raise InputError(f"{flag} takes {form}, with decimal points; got {text!r}")
        if name in table:
            raise InputError(f"{flag} gives {name} twice")
        table[name] = numbers
    return table


def known_files(texts: Iterable[str] | None) -> dict[str, Path]:
    """`NAME=PATH` as {NAME: PATH}."""
    files: dict[str, Path] = {}
    for text in texts or ():
        name, _, path = (part.strip() for part in text.partition("="))
        if not (name and path) or name in files:
            raise InputError(f"--known takes NAME=PATH, once for each name; got {text!r}")
        files[name] = Path(path).expanduser()
        if isinstance(word_or_number(path), float) and not files[name].exists():
            raise InputError(f"--known takes an image; for one value in every voxel, give --fix {name}={path}")
    return files


def names(texts: Iterable[str] | None) -> list[str]:
    return [name for text in texts or () for name in text.replace(",", " ").split()]


def model_names(text: str) -> list[str]:
    """Like `names`, but the path in FILE.py:NAME may hold spaces."""
    found = []
    for part in text.split(","):
        is_one_file = Path(part.strip().rpartition(":")[0]).is_file()
        found += [part.strip()] if is_one_file else part.split()
    return found


def word_or_number(text: str) -> float | str | None:
    """A number if it is one, and None for "none"."""
    try:
        return float(text)
    except ValueError:
        return None if text.lower() == "none" else text


def three_integers(text: str, flag: str) -> tuple[int, ...]:
    parts = text.replace("x", ",").split(",")
    if len(parts) != 3 or not all(part.strip().isdecimal() for part in parts):
        raise InputError(f"{flag} takes three whole numbers, such as 20,30,1; got {text!r}")
    return tuple(map(int, parts))


def require_present(*paths: Path | None) -> None:
    """Refuse the first of these that was given, and is not there."""
    for path in paths:
        if path is not None and not path.exists():
            raise InputError(f"{path} does not exist")


@contextlib.contextmanager
def with_jax(beyond_the_engine: bool = True) -> Iterator[None]:
    """In float64, and with compiled programs kept between runs. It also serves as a decorator.

    The engine keeps its own programs, and JAX's cache would only spend time on keeping them twice.
    """
    import jax

    from ..runtime.jax_cache import use_compilation_cache

    if beyond_the_engine:
        use_compilation_cache()
    with jax.enable_x64(True):
        yield


def leave_gpus_alone() -> None:
    """Once JAX is asked for any device, it starts every back end, and reserves most of each GPU's memory."""
    if "jax" not in sys.modules:
        os.environ["JAX_PLATFORMS"] = "cpu"


def import_nibabel_alone() -> None:
    """If pydicom is installed, nibabel imports it for a field that we never read. That is 4% of a small scan's time."""
    if "pydicom" in sys.modules:
        return
    sys.modules["pydicom"] = None  # type: ignore[assignment]
    try:
        import nibabel  # noqa: F401
    finally:
        del sys.modules["pydicom"]


def with_preloading(kind: str) -> contextlib.AbstractContextManager[None]:
    """For a fit on the default workers: its programs start to load while the rest of the package is imported."""
    from ..execution.resources import allowed_cores
    from ..runtime import store
    from ..runtime.devices import separate_devices
    from ..runtime.loading import preloading

    has_time_to_spare = "fitting.models" not in sys.modules and allowed_cores() > 1
    if has_time_to_spare and store.folder() and (devices := separate_devices(allowed_cores())):
        return preloading(devices[0], kind)
    return contextlib.nullcontext()

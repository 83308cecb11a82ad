"""The `jaxtemper` command. Its modules import the rest of the package only once a command runs."""

import contextlib
import gc
import io
import logging
import os
import signal
import sys
import warnings
from collections.abc import Sequence
from typing import Annotated, NoReturn

import typer

from ..common.messages import REPORTED, describe, log
from . import fits, studies
from .help import InSections

app = typer.Typer(add_completion=False, no_args_is_help=True, rich_markup_mode=None, pretty_exceptions_enable=False)
app.command("fit", cls=InSections)(fits.Fit)
app.command("bids", cls=InSections, context_settings={"allow_extra_args": True})(fits.Bids)
for command in (fits.plot, studies.simulate, studies.sensitivity, studies.design, studies.reproduce):
    app.command()(command)


def _print_version(asked: bool) -> None:
    if asked:
        from jaxtemper import __version__

        print(f"jaxtemper {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[bool, typer.Option("--version", callback=_print_version, help="Show the version.")] = False,
) -> None:
    """Fit multi-echo and diffusion MRI with fractional models, their rivals, and your own."""


class _Printer(logging.Handler):
    """Unlike the usual handlers, it lets a full disk or a closed pipe end the run."""

    def emit(self, record: logging.LogRecord) -> None:
        print(record.getMessage())


def main(arguments: Sequence[str] | None = None) -> int:
    """The exit status: 0, 2 for a mistake in the input or a failing disk, and 130 for an interrupt."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(line_buffering=True, errors="backslashreplace")
    log.handlers[:], log.propagate = [_Printer()], False
    log.setLevel(logging.INFO)
    try:
        app(arguments, prog_name="jaxtemper")
    except SystemExit as ending:
        if ending.code == 130:
            print("Interrupted. A fit resumes when the same command is run again.", file=sys.stderr)
        return int(ending.code or 0)
    except REPORTED as error:
        print(f"error: {describe(error)}", file=sys.stderr)
    finally:
        log.handlers[:], log.propagate = [], True
        log.setLevel(logging.NOTSET)
    return 2


def run() -> NoReturn:
    """Ends the process at once. Every file is closed by now, and tearing JAX down, or waiting for the chunks that an
    interrupt abandoned, would take a second or more."""
    warnings.formatwarning = lambda message, *_, **__: f"Warning: {message}\n"
    # Imports and tracing make many objects and little garbage. This saves 9% of a small scan's time.
    gc.set_threshold(500_000)
    # NumPy's own threads would only spin, on cores that the workers need.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    received = _interrupt_on_termination()
    status = main()
    with contextlib.suppress(OSError):
        sys.stdout.flush()
    os._exit(128 + received[0] if received else status)


def _interrupt_on_termination() -> list[int]:
    """A scheduler's SIGTERM, or a closed terminal, then ends a run as Ctrl-C does, which removes the temporary copies
    of a patient's files. The list that is returned will hold the signal."""
    received: list[int] = []

    def interrupt(number: int, _: object) -> None:
        received.append(number)
        if len(received) == 1:  # a second would cut the cleaning short
            raise KeyboardInterrupt

    for name in ("SIGTERM", "SIGHUP", "SIGQUIT", "SIGXCPU"):
        if hasattr(signal, name) and signal.getsignal(getattr(signal, name)) == signal.SIG_DFL:
            signal.signal(getattr(signal, name), interrupt)
    return received

"""Take a scan or a table through the pipeline, while holding the folder for its results."""

import contextlib
import time
from collections.abc import Callable, Iterator

from ..common.messages import InputError, log
from ..common.status import Status, screen
from ..data.data import Data
from ..execution.chunks import Progress
from ..io.store.folder import OutputFolder
from ..pipeline import FITTING, PREPARATION, through
from ..steps.run import Run
from .options import FitOptions


@contextlib.contextmanager
def fitted(
    data: Data, options: FitOptions, folder: OutputFolder, announce: Callable[[Run], None]
) -> Iterator[tuple[Run, float]]:
    """The finished run, and the seconds that its fit took. The folder stays locked until the context ends.

    `announce` is called once everything has been read and checked. It may still refuse to go on.
    """
    started, told = 0.0, 0

    def take_the_folder(run: Run) -> Run:
        nonlocal started, told
        announce(run)
        told, signals = _tell(run.notes), run.data.signals
        blocks = (signals[start : start + 4096].T for start in range(0, len(signals), 4096))
        if not any((screen(block, run.plan.is_signed) == Status.CONVERGED).any() for block in blocks):
            raise InputError("there is nothing to fit: every signal is constant, not finite, or never positive")
        held.enter_context(folder.open())
        log.info(f"Fitting {', '.join(run.plan.labels)} on {run.resources.scheduler or run.resources.platform()}")
        started = time.perf_counter()
        return run

    with contextlib.ExitStack() as held:
        first = Run.of(data, options.choices, options.resources, Progress(bars=True), folder.resume)
        run = through(first, (*PREPARATION, take_the_folder, *FITTING))
        _tell(run.notes[told:])
        yield run, time.perf_counter() - started


def _tell(notes: tuple[str, ...]) -> int:
    for note in notes:
        log.info(f"Note:   {note}")
    return len(notes)

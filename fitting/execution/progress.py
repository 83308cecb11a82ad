"""What a run shows while it works."""

import contextlib
import threading
from collections.abc import Callable, Iterator

from tqdm import tqdm

from ..common.log import log


class Progress:
    """With `bars`, a terminal gets a bar for each pass, which names what is being compiled."""

    def __init__(self, bars: bool) -> None:
        self.bars = bars
        self._bar: tqdm | None = None
        self._first_compilation = threading.Lock()

    @contextlib.contextmanager
    def of_voxels(self, total: int, done: int) -> Iterator[Callable[[int], None]]:
        """Gives the function that counts finished voxels."""
        with tqdm(
            total=total, initial=done, unit=" voxels", unit_scale=True, disable=None if self.bars else True
        ) as bar:

            def advance(voxels: int) -> None:
                bar.set_postfix_str("", refresh=False)
                bar.update(voxels)

            self._bar = bar
            try:
                yield advance
            finally:
                self._bar = None

    def compiling(self, program: str) -> None:
        """Explain a wait for the compiler."""
        if self._first_compilation.acquire(blocking=False):
            with tqdm.external_write_mode():
                log.info("Compiling for this machine and these models, which later runs need not repeat")
        if (bar := self._bar) is not None:
            bar.set_postfix_str(f"compiling {program}")

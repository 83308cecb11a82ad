"""What a run shows while it works."""

import contextlib
import threading
from collections.abc import Callable, Iterator

from tqdm import tqdm

from ..engine.compiled import watching


class Progress:
    """Lines go to `say`. With `bars`, a terminal also gets a bar for each pass, which names what is being compiled."""

    def __init__(self, say: Callable[[str], None], bars: bool) -> None:
        self.say, self.bars = say, bars
        self._bar: tqdm | None = None
        self._first_compilation = threading.Lock()

    @contextlib.contextmanager
    def of_compiling(self) -> Iterator[None]:
        """Meanwhile, a wait for the compiler is explained."""
        with watching(self._compiling):
            yield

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

    def _compiling(self, program: str) -> None:
        if self._first_compilation.acquire(blocking=False):
            with tqdm.external_write_mode():
                self.say("Compiling for this machine and these models, which later runs need not repeat")
        if (bar := self._bar) is not None:
            bar.set_postfix_str(f"compiling {program}")

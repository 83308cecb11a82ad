"""Give memory back to the system between the stages of a run."""

import ctypes
import sys


def release_freed_memory() -> None:
    """The GNU C library keeps what a thread has freed for that thread, so later threads ask for more.

    Before the report is drawn, this lowers the peak of a posterior on 1.3 million voxels by 0.2 GiB.
    """
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)

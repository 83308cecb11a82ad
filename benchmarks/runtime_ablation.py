"""What each of the runtime's shortcuts buys: it is switched off in turn, and the whole command is repeated."""

import collections
import shutil
import tempfile
from pathlib import Path

import numpy as np

from .common import python, scan_arguments

# The statements run once the command has set up its environment, and before it reads its arguments.
_COMMAND = """
import contextlib, gc, sys
from fitting import cli
from fitting.cli import fits
main = cli.main
def switched():
    {}
    return main()
cli.main = switched
cli.run()
"""
_OPTIONS = "from fitting.runtime import options; "
_POOLS = "from fitting.execution import pools; "

_WITH_STORED_PROGRAMS = {
    "nothing": "pass",
    "preloading": "fits.with_preloading = contextlib.nullcontext",
    "rarer garbage collection": "gc.set_threshold(700)",
    "importing nibabel alone": "fits.import_nibabel_alone = lambda: None",
    "remembering a call's program": "from fitting.runtime import compiled; compiled._name_of_call = lambda *_: None",
    "separate runtimes": "from fitting.runtime import devices; devices.separate_devices = lambda *_: []",
    "keeping each loop on one thread": _OPTIONS + "del options._ALWAYS['xla_disable_hlo_passes']",
    "further threads": "sys.argv += ['--workers', '2']",
    "fusion barriers": "from fitting.runtime import fusion; fusion.fusion_barrier = lambda values: values",
}
_WITH_AN_EMPTY_CACHE = {
    "nothing": "pass",
    "warm-ups": _POOLS + "pools._warm_ups_due = lambda *_: 0",
    "fast compiles": _OPTIONS + "options._BY_EFFORT['fast'] = options._BY_EFFORT['default']",
    "LLVM's lower level": _OPTIONS
    + "[level.pop('xla_backend_optimization_level') for level in options._BY_EFFORT.values()]",
    "compiling on one thread": _OPTIONS + "del options._ALWAYS['xla_cpu_parallel_codegen_split_count']",
}


def _compare(title, scan, switches, rounds, is_cold):
    """The switches take turns, so that all meet the same load on the machine. Each has its own cache."""
    times = collections.defaultdict(list)
    with tempfile.TemporaryDirectory() as temporary:
        arguments = *scan_arguments(scan), "--out", Path(temporary, "out"), "--overwrite"
        for name, statements in [*switches.items()] * (rounds + (not is_cold)):
            times[name].append(python("-c", _COMMAND.format(statements), *arguments, cache=Path(temporary, name))[0])
            if is_cold:
                shutil.rmtree(Path(temporary, name))
    print(f"{scan}, {title}: the time without")
    for name, seconds in times.items():
        print(f"  {name:36}{np.median(np.divide(seconds, times['nothing'])[-rounds:]):5.2f}")


def runtime_ablation():
    _compare("with stored programs", "kidney_gre_siemens", _WITH_STORED_PROGRAMS, 5, is_cold=False)
    _compare("with an empty cache", "rat_brain_gre", _WITH_AN_EMPTY_CACHE, 3, is_cold=True)

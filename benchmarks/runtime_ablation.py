"""What each of the runtime's shortcuts buys: it is switched off in turn, and the whole command is repeated."""

import collections
import tempfile
from pathlib import Path

import numpy as np

from .common import python, scan_arguments

# The statements run once the command has set up its environment, and before it reads its arguments.
_COMMAND = """
import contextlib, gc, sys
from fitting import cli
main = cli.main
def switched():
    {}
    return main()
cli.main = switched
cli.run()
"""
_OPTIONS = "from fitting.runtime import compiled as options; "
_POOLS = "from fitting.execution import pools; "

_FOR_A_SMALL_SCAN = {
    "preloading": "cli.fits.with_preloading = lambda kind: contextlib.nullcontext()",
    "rarer garbage collection": "gc.set_threshold(700)",
    "importing nibabel alone": "cli.fits.import_nibabel_alone = lambda: None",
    "remembering a call's program": "from fitting.runtime import compiled; compiled._name_of_call = lambda *_: None",
}
_FOR_A_LARGER_SCAN = {
    "further threads": "sys.argv += ['--workers', '2']",
    "fusion barriers": "from fitting.runtime import fusion; fusion.fusion_barrier = lambda values: values",
}
_FOR_THE_STEPPER = {
    "separate runtimes": "from fitting.runtime import devices; devices.separate_devices = lambda *_: []",
}
_WITH_AN_EMPTY_CACHE = {
    "warm-ups": _POOLS + "pools._warm_ups_due = lambda *_: 0",
    "fast compiles": _OPTIONS + "options._BY_EFFORT['fast'] = options._BY_EFFORT['default']",
    "LLVM's lower level": _OPTIONS
    + "[level.pop('xla_backend_optimization_level') for level in options._BY_EFFORT.values()]",
    "compiling on one thread": _OPTIONS + "del options._ALWAYS['xla_cpu_parallel_codegen_split_count']",
}


def _compare(scan, switches, rounds, *options, is_cold=False):
    """The switches take turns, so that all meet the same load on the machine."""
    times = collections.defaultdict(list)
    with tempfile.TemporaryDirectory() as temporary:
        arguments = *scan_arguments(scan), *options, "--out", Path(temporary, "out"), "--overwrite"
        for turn, (name, statements) in enumerate([("nothing", "pass"), *switches.items()] * (rounds + (not is_cold))):
            # Stored programs know nothing of a switch inside them.
            cache = Path(temporary, str(turn) if is_cold else name if name == "fusion barriers" else "cache")
            times[name].append(python("-c", _COMMAND.format(statements), *arguments, cache=cache).seconds)
    print(f"{scan}, with {'an empty cache' if is_cold else 'stored programs'}: the time without")
    for name in switches:
        print(f"  {name:36}{np.median(np.divide(times[name], times['nothing'])[-rounds:]):5.2f}")


def runtime_ablation():
    _compare("rat_brain_gre", _FOR_A_SMALL_SCAN, 7)
    _compare("kidney_gre_siemens", _FOR_A_LARGER_SCAN, 5)
    _compare("rat_brain_gre", _FOR_THE_STEPPER, 3, "--solver", "soe")
    _compare("rat_brain_gre", _WITH_AN_EMPTY_CACHE, 3, is_cold=True)

"""The one list of steps, which the command, BIDS, tables and Python all use.

A step takes the `Run` so far, and returns it with new data, maps or notes. It changes no argument, and one that does
not apply returns the run as it is.
"""

from collections.abc import Iterable

from .steps.advice import give_advice
from .steps.derived import derive_maps
from .steps.echo_times import scale_by_echo_time
from .steps.fat import find_fat, find_fat_sign, set_field_strength, settle_swaps
from .steps.field_gradient import check_field_map, find_field_loss
from .steps.least_squares import fit_least_squares
from .steps.neighbours import allow_for_the_neighbours, pool_neighbours
from .steps.noise import choose_likelihood, estimate_noise, find_clipping
from .steps.phase import check_precession
from .steps.planes import allow_for_the_planes, check_phase, remove_planes, return_the_bend
from .steps.posterior import sample_posterior
from .steps.regions import check_labels, fit_regions
from .steps.rivals import try_rivals
from .steps.run import Run, Step
from .steps.shells import average_shells, group_shells
from .steps.spectrum import fit_spectrum, plan_spectrum
from .steps.t1 import find_polarity, scale_b1
from .steps.volumes import check_volumes
from .steps.voxels import choose_voxels, join_phase, make_plan, read_signals

# These read and check everything, so that a mistake costs no wait.
PREPARATION: tuple[Step, ...] = (
    check_volumes,
    group_shells,
    make_plan,
    plan_spectrum,
    set_field_strength,
    find_polarity,
    check_field_map,
    choose_voxels,
    check_labels,
    scale_b1,
    average_shells,
    read_signals,
    choose_likelihood,
    scale_by_echo_time,
    find_clipping,
    join_phase,
)
FITTING: tuple[Step, ...] = (
    check_phase,
    remove_planes,
    find_field_loss,
    find_fat_sign,
    return_the_bend,
    settle_swaps,
    pool_neighbours,
    fit_least_squares,
    fit_spectrum,
    estimate_noise,
    sample_posterior,
    allow_for_the_neighbours,
    allow_for_the_planes,
    find_fat,
    derive_maps,
    check_precession,
    try_rivals,
    fit_regions,
    give_advice,
)
STEPS = (*PREPARATION, *FITTING)


def through(run: Run, steps: Iterable[Step] = STEPS) -> Run:
    """The run after each of the steps in turn."""
    for step in steps:
        run = step(run)
    return run

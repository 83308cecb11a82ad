"""A scan whose volumes a protocol describes: the user's own, or the b-values that lie beside a diffusion image."""

from collections.abc import Sequence

import numpy as np

from ...common.messages import InputError, counted
from ...data.protocol import Protocol, column
from ..nifti import require_same_grid
from ..readers import Wanted
from ..readers.description import Description, Part
from . import diffusion
from .assembly import in_natural_order
from .scan import Row, Scan, Volumes, listed_numbers
from .trains import Group, Train

# The settings that a header may state, by their column.
_STATED = {"flip": "flip_angle", "ti": "inversion_time", "tr": "repetition_time"}


def assemble_by_protocol(
    images: Group, wanted: Wanted, by_name: bool = False, spare: Sequence[Description] = ()
) -> tuple[Scan, Train]:
    """From one image, or from several whose volumes together are the rows of the protocol.

    Images that were given `by_name` are all meant. The `spare` ones may be a diffusion scan's unweighted series.
    """
    magnitudes = [image for image in images if image.part == Part.MAGNITUDE and not image.exclusion] or images
    chosen = _chosen(magnitudes, wanted, by_name, spare)
    first, protocol, source = chosen[0], wanted.protocol, wanted.protocol_source
    notes: list[str] = []
    doubts: list[str] = []
    if protocol is None:
        protocol, source = diffusion.b_values_of(chosen, notes)
    is_diffusion = protocol.names == ("b",)
    if wanted.te_unit:
        these = "these are diffusion data" if is_diffusion else f"{source} describes every volume, with its units"
        raise InputError(f"--te-unit belongs to relaxation fits, and {these}")
    if wanted.use_phase and is_diffusion:
        raise InputError("the phase belongs to relaxation fits, and these are diffusion data")
    if (volumes := sum(image.image.volumes for image in chosen)) != len(protocol):
        holder = f"{first.path} has" if len(chosen) == 1 else f"the {len(chosen)} images have"
        given = (
            f"gives {len(protocol)} b-values" if is_diffusion else f"has {len(protocol)} rows; it needs one for each"
        )
        raise InputError(f"{holder} {counted(volumes, 'volume')}, but {source} {given}")
    if wanted.protocol:
        chosen, notes, doubts = _paired(protocol, chosen)
    for image in chosen:
        require_same_grid(first.image, image.image)
    if is_diffusion:
        diffusion.require_comparable(chosen, protocol["b"])
        if len({image.phase_encoding for image in chosen} - {""}) > 1:
            doubts.append("the joined images have different phase encodings, so their distortions must be corrected")

    places = [Volumes(image.image, (index,)) for image in chosen for index in range(image.image.volumes)]
    columns = [dict(zip(protocol.names, row, strict=True)) for row in zip(*protocol.values, strict=True)]
    directions = diffusion.directions_of(chosen, wanted.b_file, doubts) if "b" in protocol else [None] * volumes
    # Philips' display values can be compared only once each is divided by its own slopes.
    gains = {image.image: image.gain / first.gain for image in chosen}
    rows = [
        Row({Part.MAGNITUDE: places[i]}, columns[i], gains[places[i].image], i, directions[i])
        for i in kept_volumes(wanted.volume, volumes, notes)
    ]
    series = ",".join(dict.fromkeys(filter(None, (image.origin.series for image in chosen))))
    scan = Scan(rows, f"from {source}", series or None, notes, first.settings, warnings=doubts)
    scan.protocol_file = None if wanted.protocol else first.b_file
    others = {part: [image for image in images if image.part == part] for part in Part if part != Part.MAGNITUDE}
    return scan, Train("", chosen, {part: group for part, group in others.items() if group})


def kept_volumes(which: str | None, count: int, notes: list[str]) -> Sequence[int]:
    """The volumes that --volume lists."""
    if which is None:
        return range(count)
    if len(kept := listed_numbers(which, 0, count - 1)) < 2:
        raise InputError(
            f"here --volume lists the volumes to use: at least two from 0 to {count - 1}, such as 0,2-{count - 1}; "
            f"got {which}"
        )
    notes.append(f"--volume keeps {len(kept)} of the {count} volumes")
    return kept


def _chosen(images: Group, wanted: Wanted, by_name: bool, spare: Sequence[Description]) -> Group:
    """Those that the user means."""
    offered = [*images, *spare]
    names = [image.series_name for image in offered]
    names = names if len(set(names)) == len(names) else [image.stem for image in offered]
    if wanted.series:
        asked = [name.strip().lstrip("0") for name in wanted.series.split(",")]
        chosen = [image for one in asked for image, name in zip(offered, names, strict=True) if name.lstrip("0") == one]
        if len(chosen) == len(set(asked)) == len(asked):
            return chosen
    elif not wanted.protocol and (joined := diffusion.parts_of_one_scan(images, spare, by_name)):
        return joined
    elif len(images) == 1:
        return images
    elif wanted.protocol:
        stacks, volumes = (
            [image for image in images if image.is_4d],
            sum(i.is_readable and i.image.volumes for i in images),
        )
        if volumes == len(wanted.protocol) or len(stacks) < 2:
            return images if volumes == len(wanted.protocol) or not stacks else stacks
    kind = "series" if wanted.protocol and wanted.protocol.names != ("b",) else "diffusion series"
    problem = f"there is no {kind} {wanted.series}" if wanted.series else f"there are {len(images)} {kind}"
    lines = [f"--series {name}   {diffusion.in_brief(image)}" for name, image in zip(names, images, strict=False)]
    raise InputError("\n  ".join([f"{problem}; choose one, or list those that are parts of one scan:", *lines]))


def _paired(protocol: Protocol, images: Group) -> tuple[Group, list[str], list[str]]:
    """The images in the order of the rows, with notes and warnings. Their headers settle it, if they tell the images
    apart as the protocol does. Otherwise they stay as listed."""
    names = [name for name in protocol if name in _STATED and all(stated(image, name) for image in images)]
    settings = [tuple(stated(image, name) for name in names) for image in images]
    rows = list(zip(*(protocol[name] for name in names), strict=True))
    is_settled = len(set(settings)) == len(set(rows)) == len(images) == len(protocol)
    is_increasing = (np.diff(protocol.positions) >= 0).all()
    if is_settled:
        images = [images[settings.index(sorted(settings)[sorted(rows).index(row)])] for row in rows]
    elif is_increasing:
        images = in_natural_order(images)

    starts = np.cumsum([0, *(image.image.volumes for image in images)])
    notes: list[str] = []
    doubts: list[str] = []
    if len(images) > 1:
        pairs = (f"{one.path.name} ({protocol.positions[i]:g})" for one, i in zip(images, starts, strict=False))
        pairing = f"the files were paired with the protocol's {protocol.names[0]}: {', '.join(pairs)}"
        is_sure = is_settled or is_increasing
        (notes if is_sure else doubts).append(pairing if is_sure else f"{pairing}; no header confirms that order")
    for name in names:
        for image, start, end in zip(images, starts, starts[1:], strict=False):
            if not np.isclose(protocol[name][start:end], stated(image, name), rtol=0.01, atol=0).any():
                doubts.append(
                    f"the protocol gives {image.path.name} the {column(name).quantity} {protocol[name][start]:g} "
                    f"{column(name).unit}, which was used, but its header says {stated(image, name):g}"
                )
                break
    return images, notes, doubts


def stated(image: Description, name: str) -> float:
    """Its value in this column, or 0 if its header does not say."""
    return getattr(image.settings, _STATED[name]) or 0.0

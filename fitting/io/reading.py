"""From a scan with its overlays, or from a table of curves, to `Data`."""

import dataclasses
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..common.messages import InputError, counted
from ..data.data import Data, Source, Stack
from ..data.protocol import Protocol
from .overlays import masks
from .overlays.masks import read_names, tables_beside
from .overlays.volumes import segment_names
from .readers import Wanted
from .scan.inputs import open_scan
from .scan.scan import Scan, chosen_rows
from .tables.curves import Curves, read_curves, table_among, without_settings
from .tables.echo_times import in_seconds
from .tables.protocols import is_b_heading, standard_name


class Overlays(NamedTuple):
    """Files that go with a scan. `names` are tables that name the labels, the most specific first. The known
    maps that are `smooth` may be interpolated onto its grid."""

    mask: Path | None = None
    labels: Path | None = None
    names: tuple[Path, ...] = ()
    known: Mapping[str, Path] = {}
    resample_mask: bool = False
    field_map: Path | None = None
    smooth: tuple[str, ...] = ()

    @classmethod
    def of(
        cls,
        mask: Path | None,
        labels: Path | None,
        known: Mapping[str, Path],
        resample_mask: bool,
        field_map: Path | None = None,
    ) -> "Overlays":
        """With the table of names that lies beside the labels."""
        return cls(mask, labels, tables_beside(labels) if labels else (), known, resample_mask, field_map)

    @property
    def images(self) -> list[Path]:
        return [*filter(None, [self.mask, self.labels, self.field_map]), *self.known.values()]


def read_data(inputs: Sequence[Path], wanted: Wanted, overlays: Overlays) -> Data:
    """Whole, so that it outlasts any temporary files."""
    if table := table_among(inputs):
        return table_data(read_curves(table, wanted.use_phase), wanted, overlays)[0]
    with open_scan(inputs, wanted._replace(ignore=overlays.images)) as scan:
        data, _ = scan_data(scan, wanted, overlays)
        phase = None if data.phase is None else np.asarray(data.phase)
        return dataclasses.replace(data, signals=np.asarray(data.signals), phase=phase)


def scan_data(scan: Scan, wanted: Wanted, overlays: Overlays) -> tuple[Data, Scan]:
    """The signals stay in their files. The scan that comes back has only the chosen rows."""
    acquired, grid, notes = scan.protocol, scan.grid, list(scan.notes)
    kept = chosen_rows(acquired, wanted.skip_echoes, wanted.echoes, [row.number for row in scan.rows])
    scan, shape = dataclasses.replace(scan, rows=[scan.rows[i] for i in kept]), (*grid.shape, len(kept))
    mask = masks.read_mask(overlays.mask, grid, notes, overlays.resample_mask) if overlays.mask else None
    labels = masks.read_labels(overlays.labels, grid, notes) if overlays.labels else None
    names = (segment_names(overlays.labels) if overlays.labels else {}) | read_names(overlays.names)
    known = {
        name: masks.read_known(name, path, grid, notes, name in overlays.smooth)
        for name, path in overlays.known.items()
    }
    field_map = masks.read_field_map(overlays.field_map, grid, notes) if overlays.field_map else None

    unread = (
        f"{counted(len(scan.unreadable), 'file')} could not be read, and may hold missing {acquired.leading.samples}"
    )
    directions = [row.direction for row in scan.rows if row.direction is not None]
    source = Source(
        directions=np.array(directions) if directions else None,
        numbers=tuple(row.number or 0 for row in scan.rows) if "b" in acquired else (),
        names=tuple(str(row.main.image.path) for row in scan.rows),
        settings=scan.settings._replace(name=""),
        echo_times=acquired["te"] if acquired.is_echo_train else None,
        notes=tuple(notes),
        warnings=(*scan.warnings, *[unread] * bool(scan.unreadable)),
    )
    phase = Stack(shape, scan.phases) if wanted.use_phase else None
    return Data(
        Stack(shape, scan.magnitudes),
        scan.protocol,
        known,
        phase,
        grid,
        mask,
        labels,
        names,
        source=source,
        field_map=field_map,
    ), scan


def table_data(curves: Curves, wanted: Wanted, overlays: Overlays) -> tuple[Data, str]:
    """With a row for each curve, and how the unit of the positions was known."""
    for_images = wanted.series, wanted.volume, wanted.phase, wanted.variable, wanted.te_variable
    if any(for_images) or overlays.images or wanted.times:
        raise InputError(
            "a table holds its own times and curves, so --te, --mask, --labels, --known, --field-map, --phase, "
            "--series, --volume and --variable do not apply"
        )
    # A user's model that does not say what it is for takes the times as echo times, whatever their heading.
    along = wanted.along or (None if wanted.has_models else standard_name(curves.time_heading))
    if wanted.protocol:
        protocol, how = wanted.protocol, f"from {wanted.protocol_source}"
        curves = without_settings(curves, protocol)
    elif is_b_heading(curves.time_heading):
        protocol, how = Protocol.of({"b": curves.times.values}), "in s/mm²"
    elif wanted.along == "b":
        raise InputError("for a diffusion fit, the table's first column must hold the b-values, under the heading b")
    elif along == "flip":
        protocol, how = Protocol.of({"flip": curves.times.values}), "in degrees"
    else:
        times, how = in_seconds(curves.times, wanted.te_unit, imaging=False)
        if along != "ti" and standard_name(curves.time_heading) in ("flip", "ti", "tr"):
            curves.warnings.append(f"{curves.time_heading} was taken for the echo time; give --protocol if it is not")
        protocol = Protocol.of({"ti" if along == "ti" else "te": times})
    kept = chosen_rows(protocol, wanted.skip_echoes, wanted.echoes)
    echo_times = protocol["te"] if protocol.is_echo_train else None
    source = Source(
        tuple(curves.names), echo_times=echo_times, notes=tuple(curves.notes), warnings=tuple(curves.warnings)
    )
    return Data(curves.signals[:, kept], protocol.take(kept), source=source), how

"""`Run`: a fit as far as it has come."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..data.data import Data, Settings, Source
from ..data.known import Known, Loss
from ..data.shells import Checked, Shells
from ..engine.chunk import Chunk
from ..execution.chunks import ChunkRunner, Progress
from ..execution.cluster import dask_pool
from ..execution.pools import thread_pool
from ..execution.resources import Resources
from ..phase.planes import Planes
from ..planning.choices import Choices
from ..planning.plan import Plan
from ..results import FitResult
from ..results.comparison import Regions
from ..runtime.compiled import watching


class Borrowing(NamedTuple):
    """What is left over when the voxels have been pooled with their neighbours.

    Attributes:
        alone: The data before that, with their noise level, if regions need them.
        doubts: By parameter, the deviation of what each voxel kept of its own. That of A0 is relative.
        texture: How far its true curve is likely to lie from the pooled one, in the signals' unit.
        account: For the summary.
    """

    alone: Data | None
    doubts: Mapping[str, np.ndarray]
    texture: np.ndarray
    account: dict[str, Any]


@dataclass(frozen=True, eq=False)
class Run:
    """The first five fields are given, and the steps fill in the others.

    Attributes:
        data: From `choose_voxels` on, each of its arrays has one row for each voxel that is fitted.
        choices: What the user asked for.
        resources: The hardware to use.
        progress: What is shown meanwhile.
        resume_folder: Where finished chunks are kept.
        checked: What a look at the volumes of a diffusion scan found.
        shells: Which volumes are averaged, in a diffusion fit.
        plan: The models, their bounds and the likelihood.
        image: The data of a whole image, before any mask.
        places: Each voxel's indices in the image, if the phase or the neighbours need them.
        maps: By name, with an entry for each voxel.
        planes: The scanner's phase, if that was taken out.
        doubts: How far an error of the planes could move the frequency, and each map that is named.
        borrowing: What remains of pooling, if the neighbours were used.
        noise: The noise levels, if the posterior or the phase needs them.
        sampling: The posterior's settings, with its learned priors.
        priors: Their record for the summary.
        phase: The summary's account of the phase.
        field_gradient: Its account of the correction for the field gradient.
        verdict: Its account of the rivals of the fractional models.
        regions: The fits of the regions' mean curves.
        notes: What was decided.
        warnings: What is doubtful.
    """

    data: Data
    choices: Choices
    resources: Resources = field(default_factory=Resources)
    progress: Progress = field(default_factory=Progress)
    resume_folder: Path | None = None

    checked: Checked = field(default_factory=Checked)
    shells: Shells | None = None
    plan: Plan = None  # type: ignore[assignment]
    image: Any = None
    places: Any = None
    maps: Mapping[str, np.ndarray] = field(default_factory=dict)
    planes: Planes | None = None
    doubts: Mapping[str, float] = field(default_factory=dict)
    borrowing: Borrowing | None = None
    noise: Any = None
    sampling: Any = None
    priors: dict[str, Any] | None = None
    phase: Mapping[str, Any] = field(default_factory=dict)
    field_gradient: Mapping[str, Any] = field(default_factory=dict)
    verdict: Mapping[str, Any] = field(default_factory=dict)
    regions: Regions | None = None
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    @classmethod
    def of(cls, data: Data, *others: Any) -> "Run":
        """Before any step. It begins with what was noted in reading the data."""
        source = data.source or Source()
        return cls(data, *others).noting(*source.notes).warning(*source.warnings)

    def replace(self, **changes: Any) -> "Run":
        """With other values of these fields."""
        return dataclasses.replace(self, **changes)

    def with_data(self, **changes: Any) -> "Run":
        """With other values of these fields of its data."""
        return self.replace(data=dataclasses.replace(self.data, **changes))

    def with_maps(self, maps: Mapping[str, np.ndarray]) -> "Run":
        """With these maps too, in place of any of the same names."""
        return self.replace(maps={**self.maps, **maps})

    def noting(self, *notes: str) -> "Run":
        return self.replace(notes=(*self.notes, *notes))

    def warning(self, *warnings: str) -> "Run":
        return self.replace(warnings=(*self.warnings, *warnings))

    def aside(self, plan: Plan, signals: np.ndarray, **data: Any) -> "Run":
        """A run of other signals on the same hardware, ready for `fit_least_squares`."""
        plan = dataclasses.replace(plan, has_loss=data.get("loss") is not None)
        return Run(Data(signals, plan.protocol, **data), plan.choices, self.resources, plan=plan)

    @property
    def settings(self) -> Settings:
        """What the headers say of the acquisition."""
        return (self.data.source or Source()).settings

    @property
    def floats(self) -> type:
        """The type of the maps. An image's are float32, as they are stored."""
        return np.float32 if self.data.grid else np.float64

    @property
    def thing(self) -> str:
        """What messages call one row of the signals."""
        return "curve" if self.data.source and not self.data.grid else "voxel"

    def voxels(self) -> Chunk:
        """All of them, with all that is known of them."""
        data = self.data
        return Chunk(data.signals, Known.of(data.known), None if data.loss is None else Loss.of(data.loss))

    def by_level(self, voxels: np.ndarray) -> np.ndarray:
        """A sample, sorted so that each chunk of it needs few dictionaries."""
        return voxels if self.data.loss is None else voxels[np.argsort(abs(self.data.loss[voxels]).mean(1))]

    def result(self) -> FitResult:
        """The maps so far, with an entry for each voxel."""
        return FitResult.of_plan(self.maps, self.plan, self.priors)

    @contextlib.contextmanager
    def workers(self, warm_up: bool = True) -> Iterator[ChunkRunner]:
        """Threads, or the workers of a Dask scheduler. They should not `warm_up` for a plan that may yet change."""
        plan, resources, voxels = self.plan, self.resources, len(self.data.signals)
        pool = dask_pool(plan, resources) if resources.scheduler else thread_pool(plan, resources, voxels, warm_up)
        with watching(self.progress.compiling), pool as started:
            yield ChunkRunner(started, self.progress)


Step = Callable[[Run], Run]

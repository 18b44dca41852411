"""A job: its config, its survey and its clouds, ready to run."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

from gpa.adjustment.observed import Observed
from gpa.formats.clouds.cloud import Cloud, StoredScan
from gpa.formats.clouds.glance import Glance
from gpa.formats.clouds.summary import Summary
from gpa.formats.output_folder import CACHE, OutputFolder
from gpa.geometry.arrays import Floats
from gpa.geometry.transform import Transform
from gpa.geometry.units import METRES, Units
from gpa.job.config import Config, ConfigFile, SigmaEntry
from gpa.photogrammetry.marks import Mark
from gpa.photogrammetry.reconstruction import Reconstruction
from gpa.runtime.cache import Cache
from gpa.runtime.cluster import ClusterExecutor
from gpa.runtime.executor import Executor
from gpa.runtime.progress import Progress
from gpa.targets.naming import Labels
from gpa.targets.target import Sought

# Points in E57, whose library decodes on one core of a process. They take four times as long as starting another.
_WORTH_PROCESSES = 40_000_000


@dataclass(frozen=True)
class ScanCloud:
    stored: StoredScan  # with its units, whether stated or assumed
    scan_from_stored: Transform  # the stored pose if it is applied on reading, or else the identity
    is_sparse: bool = False  # the points of a photogrammetric model, which show no surfaces
    glance: Glance | None = None  # from the search for its targets

    @property
    def summary(self) -> Summary | None:
        return self.glance.summary if self.glance else None

    @property
    def units(self) -> Units:
        return self.stored.units or METRES

    @property
    def scan_from_file(self) -> Transform:
        return self.scan_from_stored @ self.units.to_metres

    def key(self, checksums: dict[Path, str]) -> str:
        """Names its content, for the cache."""
        return f"{checksums[self.stored.path]} {self.stored.path.suffix} {self.stored.index} {self.scan_from_file}"

    def points(self) -> Iterator[Floats]:
        return (self.scan_from_file.apply(chunk.xyz) for chunk in self.stored.chunks())

    def whole(self) -> Cloud:
        return self.stored.whole().moved(self.scan_from_stored, self.units)


@dataclass(frozen=True)
class Job:
    file: ConfigFile
    folder: OutputFolder
    inputs: tuple[Path, ...]
    observed: Observed
    labels: Labels
    sought: Sought | None
    sigmas: dict[str, SigmaEntry | None]  # by scan with a cloud
    clouds: dict[str, ScanCloud]
    matches_clouds: bool
    control_path: Path | None
    converted_from: dict[str, str]  # the units of the source (ties) and target (control)
    tie_units: dict[str, Units]  # by scan
    notes: tuple[str, ...]
    models: dict[str, Reconstruction]
    marks: list[Mark]

    @property
    def config(self) -> Config:
        return self.file.config

    @property
    def heading(self) -> dict[str, str]:
        """Of the report."""
        given = self.config.report.model_dump(exclude_none=True) if self.config.report else {}
        return {"title": self.file.path.stem} | given

    @property
    def cache(self) -> Cache:
        return Cache((self.folder.path / CACHE).resolve() if self.config.cache else None)

    @contextmanager
    def executor(self, progress: Progress) -> Iterator[Executor]:
        in_e57 = sum(cloud.stored.records or 0 for cloud in self.clouds.values() if cloud.stored.is_e57)
        local = Executor(self.config.threads, progress, reads_apart=in_e57 > _WORTH_PROCESSES)
        cluster = self.config.cluster
        executor = ClusterExecutor(cluster.address, cluster.timeout, progress) if cluster else local
        with ExitStack() as stack:
            with self.file.locating(self.inputs):
                stack.enter_context(executor)
            yield executor

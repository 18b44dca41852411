"""The choices that an adjustment takes, checked once."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gpa.errors import InputError, choice, listing
from gpa.geometry.frame import Placing
from gpa.geometry.grids import Grid
from gpa.geometry.models import Models, model_named
from gpa.geometry.models.model import Model, Rigid
from gpa.geometry.transform import Transform
from gpa.pairwise.snooping import SIGNIFICANCE

_LEVEL = 1e-3  # radians; a lesser tilt shortens the plan by under a part in a million
_CHOICES = {
    "sigma_frame": ("scan", "common"),
    "solver": ("newton", "procrustes"),
    "blunders": ("reject", "keep"),
    "datum": ("reference", "minimum-trace"),
}


@dataclass(frozen=True)
class Options:
    model: Model = field(default_factory=Rigid)
    scan_models: Mapping[str, Model] = field(default_factory=dict)
    sigma_frame: str = "scan"
    reference: str | None = None
    poses: Mapping[str, Transform] = field(default_factory=dict)
    check: Sequence[str] = ()
    solver: str = "newton"
    blunders: str = "reject"
    significance: float = SIGNIFICANCE
    datum: str = "reference"
    fixed: Sequence[str] | str = ()  # names, or the one word `posed`
    level_arcsec: float | None = None
    scan_levels: Mapping[str, float] = field(default_factory=dict)
    placing: Placing = field(default_factory=Placing)
    pose_grids: Mapping[str, Grid] = field(default_factory=dict)  # for poses that are in the frame of an earlier run
    tolerance: float | None = None  # in metres
    dimension: int = 3  # of the ties

    @classmethod
    def of(cls, **given: Any) -> "Options":
        """From the names and arrays that a user gives; None means the default."""
        readers: dict[str, Callable[[Any], Any]] = {
            "model": model_named,
            "scan_models": lambda models: {str(name): model_named(model) for name, model in models.items()},
            "reference": str,
            "poses": lambda poses: {
                str(name): _pose(name, pose, given.get("dimension", 3)) for name, pose in poses.items()
            },
            "fixed": lambda names: (
                (names if names == "posed" else [names]) if isinstance(names, str) else list(map(str, names))
            ),
            "check": lambda names: [names] if isinstance(names, str) else list(map(str, names)),
        }
        stated = {key: value for key, value in given.items() if value is not None}
        return cls(**stated | {key: read(stated[key]) for key, read in readers.items() if key in stated})

    def __post_init__(self) -> None:
        for name, choices in _CHOICES.items():
            choice(name, getattr(self, name), choices)
        for sigma in filter(lambda sigma: sigma is not None, [self.level_arcsec, *self.scan_levels.values()]):
            if not isinstance(sigma, Real) or not 0 < float(sigma) < np.inf:
                raise InputError(f"level_arcsec: {sigma!r} will not do; give a positive sigma in arc-seconds")
        is_a_length = isinstance(self.tolerance, Real) and self.tolerance is not True and 0 < self.tolerance < np.inf
        if self.tolerance is not None and not is_a_length:
            raise InputError(f"tolerance: {self.tolerance!r} will not do; give a positive length in metres")
        if not 0 < self.significance < 1:
            raise InputError(f"significance is {self.significance}; give a probability between 0 and 1")

    def models_of(self, scans: Sequence[str]) -> Models:
        own = [scan for scan, name in enumerate(scans) if name in self.scan_models]
        models = Models(Models.of([self.model]).index.repeat(len(scans)))
        models.index[own] = Models.of(self.scan_models[scans[scan]] for scan in own).index
        return models.in_the_plane if self.dimension == 2 else models

    def check_names(self, scans: Sequence[str]) -> None:
        known = set(scans)
        if self.reference is not None and self.reference not in known:
            raise InputError(f"reference: there is no scan {self.reference!r}; choose one of {listing(scans)}")
        if unknown := [name for name in self.scan_models if name not in known]:
            fault = f"a model is given for {listing(unknown)}, but the scans are {listing(scans)}"
            raise InputError(f"{fault}; correct the name")


def _pose(name: str, given: ArrayLike, dimension: int) -> Transform:
    try:
        pose = Transform(given)
    except InputError as error:
        raise InputError(f"the starting pose of {name}: {error}") from None
    if dimension == 2:  # z scales with the plan, so that the pose is one of its model
        if len(pose.linear) > 2 and np.abs(pose.linear[2, :2]).max() > _LEVEL * np.abs(pose.linear).max():
            raise InputError(f"poses: the pose of {name} is tilted, and the ties have only x and y; level it")
        linear = np.eye(3) * np.sqrt(abs(np.linalg.det(pose.linear[:2, :2])))
        linear[:2, :2] = pose.linear[:2, :2]
        pose = Transform.from_parts(linear, [*pose.translation[:2], 0.0])
    if pose.matrix.shape != (4, 4) or not np.linalg.det(pose.linear) > 0:
        raise InputError(f"poses: the starting pose of {name} is mirrored, singular or not 4×4; correct its matrix")
    return pose

"""The choices that an adjustment takes, checked once."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from gpa.errors import InputError, choice, listing
from gpa.geometry.arrays import Ints
from gpa.geometry.transform import Model, Transform
from gpa.pairwise.snooping import SIGNIFICANCE

_CHOICES = {
    "sigma_frame": ("scan", "common"),
    "solver": ("newton", "procrustes"),
    "blunders": ("reject", "keep"),
    "datum": ("reference", "minimum-trace"),
}


@dataclass(frozen=True)
class Options:
    model: Model = Model.rigid
    scan_models: Mapping[str, Model] = field(default_factory=dict)
    sigma_frame: str = "scan"
    reference: str | None = None
    poses: Mapping[str, Transform] = field(default_factory=dict)
    check: Sequence[str] = ()
    solver: str = "newton"
    blunders: str = "reject"
    significance: float = SIGNIFICANCE
    datum: str = "reference"

    def __post_init__(self) -> None:
        for name, choices in _CHOICES.items():
            choice(name, getattr(self, name), choices)
        if not 0 < self.significance < 1:
            raise InputError(f"significance is {self.significance}; give a probability between 0 and 1")
        for name, pose in self.poses.items():
            if pose.matrix.shape != (4, 4) or not np.linalg.det(pose.linear) > 0:
                raise InputError(
                    f"poses: the starting pose of {name} is mirrored, singular or not 4×4; correct its matrix"
                )

    def models_of(self, scans: Sequence[str]) -> Ints:
        return np.array([self.scan_models.get(name, self.model) for name in scans], np.intp)

    def check_names(self, scans: Sequence[str]) -> None:
        known = set(scans)
        if self.reference is not None and self.reference not in known:
            raise InputError(f"reference: there is no scan {self.reference!r}; choose one of {listing(scans)}")
        if unknown := [name for name in self.scan_models if name not in known]:
            raise InputError(
                f"a model is given for {listing(unknown)}, but the scans are {listing(scans)}; correct the name"
            )

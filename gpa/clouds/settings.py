"""What a user may override. Every distance left as None is derived from the scans' spacing, noise and extent."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

from gpa.errors import InputError, choice


@dataclass(frozen=True)
class Matching:
    voxel: float | None = None  # the clouds are thinned to this while they are read
    sample_spacing: float | None = None  # between the points that are matched
    search_radius: float | None = None  # how far off the starting poses may be
    feature_spacing: float | None = None  # between the keypoints of the search without poses
    noise: float | None = None  # of a point, across its surface
    max_gap: float | None = None  # a link with a larger surface gap is rejected
    min_overlap: float = 0.05  # a share of the smaller scan

    @classmethod
    def of(cls, given: Mapping[str, Any]) -> "Matching":
        for key in given:
            choice("a key of matching", key, [each.name for each in fields(cls)])
        return cls(**given)

    def __post_init__(self) -> None:
        for each in fields(self):
            value = getattr(self, each.name)
            if value is not None and not (
                isinstance(value, int | float) and 0 < value < (1 if each.name == "min_overlap" else 1e30)
            ):
                raise InputError(
                    f"matching: {each.name} is {value!r}; give a positive number"
                    + " below 1" * (each.name == "min_overlap")
                )

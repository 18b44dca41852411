"""The unit of each column of a table: from its heading, else from what is said of the table, else from the job."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from gpa.errors import InputError, listing
from gpa.formats.tables.headings import AXES, COVARIANCES, SIGMAS, TARGET_HEIGHT
from gpa.formats.tables.layout import TableSpec
from gpa.geometry.units import BARE_FOOT, DEGREE, DEGREES, LENGTHS, Unit, Units

_UPWARD = (TARGET_HEIGHT, "height")


@dataclass(frozen=True)
class TableUnits:
    coordinates: Units
    headed: Mapping[str, Unit]  # by role, for the columns that state their own
    is_stated: bool  # by a heading or for the table, if only in part
    plan_follows_height: bool  # only the height's heading has a unit, and nothing says what the plan's is
    has_a_bare_foot: bool  # which nothing has yet said to be one foot or the other

    @property
    def sigmas_follow(self) -> bool:
        return self.headed.keys() <= set(AXES)

    def size_of(self, role: str) -> float:
        """What brings a column to metres."""
        if role in self.headed:
            return self.headed[role].size ** (2 if role in COVARIANCES else 1)
        if role in AXES:
            return float(self.coordinates.sizes[AXES.index(role)])
        axes = role[1:] if role in SIGMAS + COVARIANCES else "z" if role in _UPWARD else "x"
        return float(self.coordinates.length_sizes[[AXES.index(axis) for axis in axes]].prod())


def units_of(spec: TableSpec, names: Mapping[str, str], main: Sequence[str]) -> TableUnits:
    """`names` are the headings' units by role. `main` are the coordinates' roles, or that of the one length."""
    assumed, given = spec.assumed, None if spec.units is None else Units.named(spec.units)
    own_foot = given.foot if given else None
    foot = own_foot or assumed.foot

    def meant(name: str) -> Unit:
        if name not in LENGTHS:
            return DEGREE if name == DEGREES else Unit(name, 0.9, is_angle=True)
        return foot if foot and (name == BARE_FOOT or (own_foot and LENGTHS[name].is_a_foot)) else LENGTHS[name]

    headed = {role: meant(name) for role, name in names.items()}
    plan, height = next((headed[role] for role in main[:2] if role in headed), None), headed.get("z")
    if given and plan and (plan != given.horizontal or height not in (None, given.vertical)):
        fault = f"the header says {listing(dict.fromkeys(names[role] for role in main if role in names))}"
        raise InputError(f"{spec.path}: {fault}, but units says {given.name}; correct one of them")
    if assumed.is_the_crs and plan and plan.is_a_foot and assumed.units.foot not in (None, plan):
        fault = f"the header says {plan.name}, but the crs is in {assumed.units}, and the two feet differ"
        raise InputError(f"{spec.path}: {fault}; correct the header, or choose the CRS in that foot")
    follows = height is not None and not (given or plan or assumed.is_certain)
    horizontal = given.horizontal if given else plan or (height if height and follows else assumed.units.horizontal)
    if assumed.units.horizontal.is_angle and not horizontal.is_angle:
        if plan:
            raise InputError(f"{spec.path}: its header says {plan.name}, but the crs is in degrees; correct one")
        horizontal = assumed.units.horizontal  # what is said of the table is then said of its heights
    usual = assumed.units.vertical if horizontal == assumed.units.horizontal or horizontal.is_angle else horizontal
    coordinates = Units(horizontal, height or (given.vertical if given else usual))
    is_bare = foot is None and any(names.get(role) == BARE_FOOT for role in main)
    return TableUnits(coordinates, headed, bool(given or plan or height), follows, is_bare)

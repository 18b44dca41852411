"""Units of length. Everything is brought to metres as it is read, and back as it is delivered."""

import re
from dataclasses import astuple, dataclass
from typing import Any

import numpy as np

from gpa.errors import InputError
from gpa.geometry.arrays import Floats
from gpa.geometry.transform import Transform

DEGREES = "degrees"
BARE_FOOT = "ft"  # which may mean either foot
_SPELLINGS = {
    "m": "m metre metres meter meters",
    "cm": "cm centimetre centimetres centimeter centimeters",
    "mm": "mm millimetre millimetres millimeter millimeters",
    "km": "km kilometre kilometres kilometer kilometers",
    "in": "in inch inches",
    BARE_FOOT: "ft foot feet",
    "int-ft": "ift intft intlft internationalfoot internationalfeet",
    "us-ft": (
        "usft ftus sft usfoot usfeet usf surveyft surveyfoot surveyfeet ussurveyft ussurveyfoot ussurveyfeet footus"
    ),
    DEGREES: "deg degree degrees ° dd",
    "gon": "gon grad grads",
}
_NAMES = {spelling: name for name, spellings in _SPELLINGS.items() for spelling in spellings.split()}


def plain_word(text: str) -> str:
    return re.sub(r"[^\w°]|_", "", text.casefold())


def unit_named(text: str) -> str | None:
    return _NAMES.get(plain_word(text))


@dataclass(frozen=True)
class Unit:
    name: str
    size: float  # in metres, or in degrees for an angle
    is_angle: bool = False

    @classmethod
    def of_size(cls, metres: float, name: str) -> "Unit":
        """Under its short name, if it has one. The two feet differ by 2 ppm, and files round them to less."""
        return next((unit for unit in LENGTHS.values() if abs(unit.size / metres - 1) < 2e-7), cls(name, metres))

    @property
    def is_a_foot(self) -> bool:
        return self in (FOOT, US_FOOT)


METRE, FOOT, US_FOOT = Unit("m", 1.0), Unit("ft", 0.3048), Unit("us-ft", 1200 / 3937)
DEGREE = Unit(DEGREES, 1.0, is_angle=True)
_OTHERS = Unit("cm", 0.01), Unit("mm", 0.001), Unit("km", 1000.0), Unit("in", 0.0254)
LENGTHS = {unit.name: unit for unit in (METRE, *_OTHERS, FOOT, US_FOOT)} | {"int-ft": FOOT}


@dataclass(frozen=True)
class Units:
    horizontal: Unit = METRE
    vertical: Unit = METRE

    @classmethod
    def named(cls, given: object) -> "Units":
        """One name, or two for plan and height: as a list, or with a comma between them."""
        texts = [str(each) for each in given] if isinstance(given, list | tuple) else str(given).split(",")
        units = [LENGTHS.get(unit_named(text) or "") for text in texts]
        if not 0 < len(units) <= 2 or units[0] is None or units[-1] is None:
            names = ", ".join(dict.fromkeys(unit.name for unit in LENGTHS.values()))
            raise InputError(f"{given!r} is not a unit of length; use one of {names}, or two for plan and height")
        return cls(units[0], units[-1])

    def described(self) -> list[tuple[Any, ...]]:
        return [astuple(self.horizontal), astuple(self.vertical)]

    @classmethod
    def from_description(cls, given: list[Any]) -> "Units":
        return cls(*(Unit(str(name), float(size), bool(is_angle)) for name, size, is_angle in given))

    @property
    def name(self) -> str:
        return ",".join(dict.fromkeys([self.horizontal.name, self.vertical.name]))

    def __str__(self) -> str:
        plan, height = ("metres" if unit == METRE else unit.name for unit in (self.horizontal, self.vertical))
        return plan if plan == height else f"{plan} with heights in {height}"

    @property
    def length(self) -> Unit:
        """Of whatever is no coordinate, such as a residual."""
        return self.vertical if self.horizontal.is_angle else self.horizontal

    @property
    def foot(self) -> Unit | None:
        return next((unit for unit in (self.horizontal, self.vertical) if unit.is_a_foot), None)

    @property
    def sizes(self) -> Floats:
        """By axis."""
        return np.array([self.horizontal.size, self.horizontal.size, self.vertical.size])

    @property
    def length_sizes(self) -> Floats:
        """By axis, for a sigma: that of a longitude or a latitude is a length."""
        return np.array([self.length.size, self.length.size, self.vertical.size])

    @property
    def to_metres(self) -> Transform:
        return Transform.from_parts(np.diag(self.sizes), np.zeros(3))

    def pose_in_metres(self, pose: Transform) -> Transform:
        """Of a pose between two frames that both have these units."""
        return Transform.from_parts(pose.linear, pose.translation * self.sizes)


METRES = Units()

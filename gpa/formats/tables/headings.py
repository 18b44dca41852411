"""What column headings and unit names mean."""

import re
from dataclasses import dataclass

from gpa.errors import InputError

AXES = ("x", "y", "z")
SIGMAS = ("sx", "sy", "sz")
COVARIANCES = ("cxx", "cxy", "cxz", "cyy", "cyz", "czz")
SKIP = "skip"
DEGREES = "degrees"

METRES_PER_UNIT = {"m": 1.0, "cm": 0.01, "mm": 0.001, "km": 1000.0, "in": 0.0254, "ft": 0.3048, "us-ft": 1200 / 3937}
_UNIT_SPELLINGS = {
    "m": "m metre metres meter meters",
    "cm": "cm centimetre centimetres centimeter centimeters",
    "mm": "mm millimetre millimetres millimeter millimeters",
    "km": "km kilometre kilometres kilometer kilometers",
    "in": "in inch inches",
    "ft": "ft foot feet ift intft intlft internationalfoot internationalfeet",
    "us-ft": (
        "usft ftus sft usfoot usfeet usf surveyft surveyfoot surveyfeet ussurveyft ussurveyfoot ussurveyfeet footus"
    ),
    DEGREES: "deg degree degrees ° dd",
    "gon": "gon grad grads",
}
_UNITS = {spelling: unit for unit, spellings in _UNIT_SPELLINGS.items() for spelling in spellings.split()}

# For each role, its spellings without case or punctuation. Where two columns claim a role, the earlier line wins.
_SCAN = [
    "scan",
    "scanname scanid scanposition scanpos station stationname stationid "
    "setup model modelid specimen from standpoint standpunkt",
]
_POINT = [
    "point",
    "pointname pointid pointno pointnr pointnumber ptid ptname ptno pt pnt pid target targetname targetid targetno "
    "tiepoint controlpoint marker markerid landmark gcp gcpname gcplabel label punkt punktnummer punktnr pnr",
    "name to",
    "id p no nr number",
]
_COMPASS = {
    "x": "easting eastings east e rechtswert ostwert ost",
    "y": "northing northings north n hochwert nordwert nord",
    "z": "height heights elevation elev el altitude alt h up u level rl höhe hoehe orthometricheight ellipsoidalheight",
}
_GEOGRAPHIC = {"x": "longitude lon long lng", "y": "latitude lat"}
SIGMA_SPELLINGS = "sigma σ sd std stddev stdev standarddeviation"
_SIGMA_WORDS = ("s", "sd", "sig", "sigma", "std", "stddev", "stdev", "σ")
_SIGMA_AXES = {
    "sx": ("x", "e", "east", "easting"),
    "sy": ("y", "n", "north", "northing"),
    "sz": ("z", "h", "u", "up", "height"),
}

Vocabulary = dict[str, tuple[str, int]]


def vocabulary(roles: dict[str, list[str]]) -> Vocabulary:
    return {
        word: (role, rank) for role, lines in roles.items() for rank, line in enumerate(lines) for word in line.split()
    }


_COORDINATES = {
    **{
        axis: [
            f"{axis} {axis}coord {axis}coordinate coord{axis} pos{axis} "
            f"{axis}pos {_COMPASS[axis]} {_GEOGRAPHIC.get(axis, '')}"
        ]
        for axis in AXES
    },
    **{name: [f"{name} cov{name[1:]}"] for name in COVARIANCES},
    **{
        name: [" ".join(f"{word}{axis} {axis}{word}" for word in _SIGMA_WORDS for axis in axes)]
        for name, axes in _SIGMA_AXES.items()
    },
    "weight": ["weight weights gewicht", "w"],
    "sigma": [SIGMA_SPELLINGS],
}
TIE_WORDS = vocabulary({"scan": _SCAN, "point": _POINT, **_COORDINATES})
POINT_WORDS = vocabulary({"point": [*_POINT, "station stationname stationid"], **_COORDINATES})
DIRECTION_WORDS = vocabulary(
    {
        "point": _POINT,
        "horizontal": ["horizontal hz horizontalangle horizontaldirection direction ha"],
        "vertical": ["vertical v verticalangle verticaldirection elevation va"],
        "zenith": ["zenith zenithangle zenithdistance za"],
        "sigma_horizontal": ["sigmahorizontal sigmahz shz"],
        "sigma_vertical": ["sigmavertical sigmav sv sigmazenith"],
    }
)


def _plain(text: str) -> str:
    return re.sub(r"[^\w°]|_", "", text.casefold())


def unit_named(text: str) -> str | None:
    return _UNITS.get(_plain(text))


def length_unit(text: object) -> str:
    if (unit := unit_named(str(text))) is None or unit not in METRES_PER_UNIT:
        raise InputError(f"{text!r} is not a unit of length; use one of {', '.join(METRES_PER_UNIT)}")
    return unit


@dataclass(frozen=True)
class Heading:
    role: str | None
    rank: int = 0
    unit: str | None = None
    strange_unit: str | None = None


def heading(text: str, words: Vocabulary) -> Heading:
    """`easting[m]`, `X/Easting`, `Target ID`, `sx_mm`. A compass word outranks a letter: `X/Northing` is y."""
    unit = strange = None
    parts = []
    for note in re.findall(r"[\[(]([^\])]*)[\])]", text):
        if found := unit_named(re.sub(r"(\^?2|²)$", "", note.strip())):
            unit = found
        elif _plain(note) in words:
            parts.append(note)
        else:
            strange = note
    text = re.sub(r"[\[(][^\])]*[\])]", "", text).strip()
    if _plain(text) not in words:
        for suffix in re.finditer(r"(?:\s+in)?[\s_/,-]+", text):
            if found := unit_named(text[suffix.end() :]):
                text, unit = text[: suffix.start()], found
                break
    parts = [text] if _plain(text) in words and not parts else [*re.split(r"/|\s+", text), *parts]
    names = [_plain(part) for part in parts]
    if not all(name in words for name in names):
        return Heading(None)
    if len(names) > 1 and not all(words[name][0] in AXES for name in names):
        return Heading(None) if len({words[name][0] for name in names}) > 1 else Heading(*words[names[0]])
    name = max(names, key=len)
    if any(name in spellings.split() for spellings in _GEOGRAPHIC.values()):
        unit = DEGREES
    return Heading(*words[name], unit, strange)

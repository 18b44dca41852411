"""What column headings and unit names mean."""

import re
from dataclasses import dataclass

from gpa.geometry.units import DEGREES, plain_word, unit_named

AXES = ("x", "y", "z")
SIGMAS = ("sx", "sy", "sz")
COVARIANCES = ("cxx", "cxy", "cxz", "cyy", "cyz", "czz")
SKIP = "skip"
PLAN_SIGMA = "sxy"  # the root of the variances of x and y together, as a GNSS receiver gives it

# For each role, its spellings without case or punctuation. Where two columns claim a role, the earlier line wins.
_SCAN = [
    "scan",
    "scanname scanid scanposition scanpos station stationname stationid "
    "setup model modelid specimen from standpoint standpunkt",
]
POINT_SPELLINGS = [
    "point",
    "pointname pointid pointno pointnr pointnumber ptid ptname ptno pt pnt pid target targetname targetid targetno "
    "tiepoint controlpoint marker markerid landmark gcp gcpname gcplabel label punkt punktnummer punktnr pnr",
    "name to",
    "id p no nr number",
]
_COMPASS = {
    "x": "easting eastings east e westing rechtswert ostwert ost",
    "y": "northing northings north n southing hochwert nordwert nord",
    "z": "height heights elevation elev el altitude alt h up u level rl höhe hoehe "
    "orthometricheight orthoheight orthoh orthoht mslheight heightmsl mslelevation",
}
_GEOGRAPHIC = {"x": "longitude lon long lng", "y": "latitude lat"}
_ELLIPSOIDAL = "ellipsoidalheight ellipsoidheight ellheight"
SIGMA_SPELLINGS = "sigma σ sd std stddev stdev standarddeviation"
_SIGMA_WORDS = ("s", "sd", "sig", "sigma", "std", "stddev", "stdev", "σ", "rms")
_SIGMA_AXES = {
    "sx": ("x", "e", "east", "easting"),
    "sy": ("y", "n", "north", "northing"),
    "sz": ("z", "h", "u", "up", "height", "elevation", "elev", "v", "vertical"),
    PLAN_SIGMA: ("horizontal", "lateral", "xy"),
}
_VERTICAL_DATUM = re.compile(r"(?i)\s*(navd|ngvd|cgvd|dhhn|egm|msl|odn|nhn|nap|ahd|ortho(metric)?)[ \d]*")

Vocabulary = dict[str, tuple[str, int]]


def vocabulary(roles: dict[str, list[str]]) -> Vocabulary:
    return {
        word: (role, rank) for role, lines in roles.items() for rank, line in enumerate(lines) for word in line.split()
    }


_COORDINATES = {
    **{
        axis: [
            f"{axis} {axis}coord {axis}coordinate coord{axis} pos{axis} {axis}pos {_COMPASS[axis]}",
            _GEOGRAPHIC.get(axis, _ELLIPSOIDAL),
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
TARGET_HEIGHT = "target_height"  # which a plain `height` is too, beside a z
_TARGET_HEIGHT = ["targetheight th ht hr rod rodheight pole poleheight prismheight reflectorheight zielhöhe"]
TIE_WORDS = vocabulary({"scan": _SCAN, "point": POINT_SPELLINGS, TARGET_HEIGHT: _TARGET_HEIGHT, **_COORDINATES})
POINT_WORDS = vocabulary({"point": [*POINT_SPELLINGS, "station stationname stationid"], **_COORDINATES})
UNIT_COLUMN = "unit"  # as in points.csv
UNIT_COLUMNS = (UNIT_COLUMN, "units")
DIRECTION_WORDS = vocabulary(
    {
        "point": POINT_SPELLINGS,
        "horizontal": ["horizontal hz horizontalangle horizontaldirection direction ha"],
        "vertical": ["vertical v verticalangle verticaldirection elevation va"],
        "zenith": ["zenith zenithangle zenithdistance za"],
        "sigma_horizontal": ["sigmahorizontal sigmahz shz"],
        "sigma_vertical": ["sigmavertical sigmav sv sigmazenith"],
    }
)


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
        elif plain_word(note) in words:
            parts.append(note)
        elif not _VERTICAL_DATUM.fullmatch(note):
            strange = note
    text = re.sub(r"[\[(][^\])]*[\])]", "", text).strip()
    if plain_word(text) not in words:
        for suffix in re.finditer(r"(?:\s+in)?[\s_/,-]+", text):
            if found := unit_named(text[suffix.end() :]):
                text, unit = text[: suffix.start()], found
                break
    parts = [text] if plain_word(text) in words and not parts else [*re.split(r"/|\s+", text), *parts]
    names = [plain_word(part) for part in parts]
    if not all(name in words for name in names):
        return Heading(None)
    if len(names) > 1 and not all(words[name][0] in AXES for name in names):
        return Heading(None) if len({words[name][0] for name in names}) > 1 else Heading(*words[names[0]])
    name = max(names, key=len)
    if any(name in spellings.split() for spellings in _GEOGRAPHIC.values()):
        unit = DEGREES
    return Heading(*words[name], unit, strange)

"""The config file: its keys, their types and their defaults."""

import difflib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Discriminator,
    Field,
    Tag,
    ValidationError,
    create_model,
    model_validator,
)

from gpa.adjustment.observations.registry import MEASUREMENTS
from gpa.errors import ControlError, InputError, composed
from gpa.formats.registry import OUTPUT_SUFFIXES
from gpa.formats.yaml_tree import Node, read_yaml
from gpa.geometry.frame import ESTIMATE
from gpa.geometry.models import MODEL_NAMES
from gpa.geometry.units import Units
from gpa.pairwise.snooping import SIGNIFICANCE

Route = tuple[int | str, ...]  # the keys and places in lists that lead to a value


def _lower(value: Any) -> Any:
    return value.strip().lower() if isinstance(value, str) else value


def _listed(value: Any) -> Any:
    return value if isinstance(value, list) else [value]


def _format(value: Any) -> Any:
    return "xyz" if _lower(value) == "text" else _lower(value).lstrip(".") if isinstance(value, str) else value


def _short_for(key: str) -> BeforeValidator:
    """A section may be given as the value of its main key alone."""
    return BeforeValidator(lambda given: {key: given} if isinstance(given, str) else given)


def _shape(value: Any) -> str:
    return "a list" if isinstance(value, list) else "a mapping" if isinstance(value, dict | BaseModel) else "one value"


Name = Annotated[str, AfterValidator(composed)]
Length = Annotated[float, Field(ge=1e-30, le=1e30, allow_inf_nan=False)]
_FORMATS = tuple(suffix[1:] for suffix in OUTPUT_SUFFIXES)
Lower = BeforeValidator(_lower)
ModelName = Annotated[
    Literal[MODEL_NAMES],  # type: ignore[valid-type]
    BeforeValidator(lambda name: "levelled" if _lower(name) == "leveled" else _lower(name)),
]


class _Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _without_empty_keys(cls, given: Any) -> Any:
        """A key without a value means its default."""
        if not isinstance(given, dict):
            return given
        return {key: value for key, value in given.items() if value is not None or key not in cls.model_fields}


class InstrumentSigma(_Section):
    range: Length
    angle_arcsec: Length
    ppm: Annotated[float, Field(ge=0, allow_inf_nan=False)] = 0.0


SigmaEntry = Annotated[
    Annotated[Length, Tag("one value")]
    | Annotated[list[Length], Field(min_length=2, max_length=3), Tag("a list")]
    | Annotated[InstrumentSigma, Tag("a mapping")],
    Discriminator(_shape),
]
PosesEntry = Annotated[
    Annotated[str, Tag("one value")] | Annotated[dict[Name, list[list[float]]], Tag("a mapping")], Discriminator(_shape)
]
GroundSigma = Annotated[
    Annotated[Length, Tag("one value")] | Annotated[list[Length], Field(min_length=3, max_length=3), Tag("a list")],
    Discriminator(_shape),
]
UnitsEntry = Annotated[str, BeforeValidator(lambda given: Units.named(given).name)]
Number = Annotated[float, Field(allow_inf_nan=False)]
Estimate = Annotated[Annotated[Literal["estimate"], Lower], Tag(ESTIMATE)]


class Deflection(_Section):
    xi: Number
    eta: Number


ScaleFactorEntry = Annotated[
    Estimate | Annotated[Number, Tag("one value")],
    Discriminator(lambda given: ESTIMATE if _lower(given) == ESTIMATE else "one value"),
]
DeflectionEntry = Annotated[
    Estimate | Annotated[Deflection, Tag("a mapping")],
    Discriminator(lambda given: "a mapping" if _shape(given) == "a mapping" else ESTIMATE),
]
Columns = Annotated[list[str], BeforeValidator(lambda names: [name or "skip" for name in _listed(names)])]


class TableEntry(_Section):
    file: str
    columns: Columns | None = None
    units: UnitsEntry | None = None
    sheet: str | None = None


TableKey = Annotated[TableEntry, _short_for("file")]


Sigma = Annotated[float, Field(ge=0, le=1e30, allow_inf_nan=False)]


ControlSigma = Annotated[
    Annotated[Sigma, Tag("one value")] | Annotated[list[Sigma], Field(min_length=3, max_length=3), Tag("a list")],
    Discriminator(_shape),
]


class ControlEntry(TableEntry):
    sigma: ControlSigma | None = None


class ImagePointsEntry(TableEntry):
    control_sigma: ControlSigma | None = None


class ScanEntry(_Section):
    name: Name | None = None
    cloud: str | None = None
    index: Annotated[int, Field(ge=1)] | None = None
    ties: TableKey | None = None
    sigma: SigmaEntry | None = None
    ground_sigma: GroundSigma | None = None
    level_arcsec: Length | None = None
    model: ModelName | None = None


class Output(_Section):
    directory: str = "out"
    format: Annotated[Literal[_FORMATS], BeforeValidator(_format)] = "ply"  # type: ignore[valid-type]
    merge: bool = False
    voxel: Length | None = None
    offset: Annotated[list[Number], Field(min_length=3, max_length=3)] | None = None
    crs: str | None = None
    units: UnitsEntry | None = None


class MatchingEntry(_Section):
    voxel: Length | None = None
    sample_spacing: Length | None = None
    search_radius: Length | None = None
    feature_spacing: Length | None = None
    noise: Length | None = None
    max_gap: Length | None = None
    min_overlap: Annotated[float, Field(gt=0, lt=1)] | None = None


class TargetsEntry(_Section):
    spheres: Annotated[list[Length], BeforeValidator(_listed)] = Field([])
    checkerboards: bool = False


class ReportEntry(_Section):
    title: str | None = None
    client: str | None = None
    surveyor: str | None = None
    instrument: str | None = None


class ClusterEntry(_Section):
    address: str
    timeout: Length = 10.0


_TABLES: dict[str, Any] = {kind.key: (TableKey | None, None) for kind in MEASUREMENTS}
_Measurements: Any = create_model("_Measurements", __base__=_Section, **_TABLES)


class Config(_Measurements):
    ties: Annotated[list[TableKey], BeforeValidator(_listed)] = Field([])
    scans: Annotated[list[Annotated[ScanEntry, _short_for("cloud")]], BeforeValidator(_listed)] = Field([])
    control: Annotated[ControlEntry, _short_for("file")] | None = None
    reconstructions: Annotated[list[str], BeforeValidator(_listed)] = Field([])
    image_points: Annotated[ImagePointsEntry, _short_for("file")] | None = None
    setups: TableKey | None = None
    check: Annotated[list[Name], BeforeValidator(_listed)] = Field([])
    poses: PosesEntry | None = None
    fixed: (
        Annotated[Annotated[Name, Tag("one value")] | Annotated[list[Name], Tag("a list")], Discriminator(_shape)]
        | None
    ) = None
    stored_poses: Annotated[Literal["start", "apply", "ignore"], Lower] = "start"
    units: UnitsEntry | None = None
    crs: str | None = None
    geoid_height: Number | None = None
    deflection: DeflectionEntry | None = None
    scale_factor: ScaleFactorEntry | None = None
    model: ModelName = "rigid"
    sigma: SigmaEntry | None = None
    ground_sigma: GroundSigma | None = None
    level_arcsec: Length | None = None
    sigma_frame: Annotated[Literal["scan", "common"], Lower] = "scan"
    reference: Name | None = None
    datum: Annotated[Literal["reference", "minimum-trace"], Lower] = "reference"
    solver: Annotated[Literal["newton", "procrustes"], Lower] = "newton"
    blunders: Annotated[Literal["reject", "keep"], Lower] = "reject"
    significance: Annotated[float, Field(gt=0, lt=1)] = SIGNIFICANCE
    tolerance: Length | None = None
    report: Annotated[ReportEntry, _short_for("title")] | None = None
    targets: TargetsEntry | None = None
    match_points: Annotated[Literal["names", "geometry"], Lower] = "names"
    match_clouds: bool | None = None
    matching: MatchingEntry | None = None
    threads: Annotated[int, Field(ge=1, le=4096)] | None = None
    cluster: Annotated[ClusterEntry, _short_for("address")] | None = None
    cache: bool = True
    output: Annotated[Output, _short_for("directory")] = Field(default_factory=Output)


_SECTIONS: dict[str, type[_Section]] = {
    "output": Output,
    "scans": ScanEntry,
    "ties": TableEntry,
    "control": ControlEntry,
    "setups": TableEntry,
    "image_points": ImagePointsEntry,
    **dict.fromkeys(_TABLES, TableEntry),
    "sigma": InstrumentSigma,
    "deflection": Deflection,
    "matching": MatchingEntry,
    "cluster": ClusterEntry,
    "report": ReportEntry,
    "targets": TargetsEntry,
}


@dataclass(frozen=True)
class ConfigFile:
    path: Path
    config: Config
    tree: Node

    def error(self, route: Route, problem: object) -> InputError:
        line, name = self.tree.find(route)
        return InputError(f"{self.path}, line {line}: {name}: {problem}" if name else f"{self.path}: {problem}")

    @contextmanager
    def locating(self, inputs: Sequence[Path], control: Path | None = None) -> Iterator[None]:
        """Give an error its place: the control's file, or the line of the key that it starts with."""
        try:
            yield
        except ControlError as error:
            raise ControlError(f"{control}: {error}") from None
        except InputError as error:
            if str(error).startswith(tuple(map(str, inputs))):
                raise
            key, _, problem = str(error).partition(": ")
            route = tuple(key.split("."))
            raise (self.error(route, problem) if route[0] in Config.model_fields else self.error((), error)) from None


def read_config(path: Path, notes: list[str]) -> ConfigFile:
    tree = read_yaml(path, notes)
    if not isinstance(tree.value, dict):
        raise InputError(f"{path}: not a config; it needs lines such as `ties: ties.csv` or `scans: clouds/*.laz`")
    try:
        file = ConfigFile(path, Config.model_validate(tree.plain()), tree)
    except ValidationError as error:
        # A misspelt key also shows up as a missing one.
        first = min(error.errors(), key=lambda each: each["type"] != "extra_forbidden")
        raise ConfigFile(path, Config(), tree).error(first["loc"], _in_words(dict(first))) from None
    if not (file.config.ties or file.config.scans or file.config.reconstructions):
        raise InputError(f"{path}: neither ties nor scans is given; add `ties: ties.csv` or `scans: clouds/*.laz`")
    return file


def _in_words(error: dict[str, Any]) -> str:
    given, route, kind = error["input"], error["loc"], error["type"]
    shown = repr(given)[:60]
    if kind == "extra_forbidden":
        section = next((_SECTIONS[step] for step in reversed(route[:-1]) if step in _SECTIONS), Config)
        near = difflib.get_close_matches(str(route[-1]).lower(), section.model_fields, 1)
        remedy = f"did you mean {near[0]}?" if near else f"the keys here are {', '.join(section.model_fields)}"
        return f"unknown key; {remedy}"
    if kind == "missing":
        return f"{route[-1]} is missing; add it"
    if kind == "literal_error":
        return f"{shown} is not known; choose {error['ctx']['expected']}"
    if kind in ("float_parsing", "finite_number", "float_type"):
        return f"{shown} is not a number; write it as in 0.002" + (", with a decimal point" if "," in shown else "")
    if kind in ("greater_than", "greater_than_equal"):
        return f"{shown} is negative or zero; give a positive number"
    if kind in ("too_short", "too_long"):
        return f"{shown} should be three numbers, as in [0.002, 0.002, 0.005]"
    if kind in ("model_type", "dict_type", "union_tag_invalid"):
        return f"{shown} has the wrong form; give a name, or keys and values in braces"
    if kind == "value_error":
        return str(error["ctx"]["error"])
    return f"{shown} will not do; {error['msg'].replace('Input', 'it')}"

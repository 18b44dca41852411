"""The fields of each scan as they are written: under one name each, and on one scale."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from gpa.errors import listing
from gpa.formats.clouds.cloud import COLOURS, StoredScan, usual_name
from gpa.formats.clouds.meaning import ADJUSTED_GPS_TIME, WORD, Conversion, Range
from gpa.formats.clouds.summary import Summary, colour_ranges

LAS, E57, TEXT = "las", "e57", "text"
_RETURNS = {"return_number": "return_index", "number_of_returns": "return_count"}  # LAS counts from 1, E57 from 0


@dataclass(frozen=True)
class Conventions:
    """Of one output file."""

    family: str
    intensity: Range | None  # the job's, where the scans need one in common
    time_origin: float | None
    names: dict[str, str]  # for the fields that the scans spell differently, by their usual names

    @classmethod
    def of(
        cls, family: str, intensity: Range | None, scans: Sequence[StoredScan], own: Sequence[Summary]
    ) -> "Conventions":
        origins = {scan.meaning.time_origin for scan in scans} - {None}
        origin = ADJUSTED_GPS_TIME if len(origins) > 1 or (origins and family == LAS) else next(iter(origins), None)
        spellings = {name for summary in own for name in summary.fields}
        usual = [usual_name(name) for name in spellings]
        names = {name: name for name in ("intensity", "gps_time") if usual.count(name) > 1 and len(own) > 1}
        return cls(family, WORD if family == LAS else intensity, origin, names)

    def conversions(self, scan: StoredScan, summary: Summary, notes: list[str]) -> dict[str, Conversion]:
        """By the name in the output, in the order of the input."""
        plan = {name: Conversion(name) for name in summary.fields}
        if self.family in (E57, TEXT) and (empty := list(_padding(scan, summary))):
            notes.append(f"{scan.path}: LAS fields that are zero throughout are left out: {listing(empty, 20)}")
            plan = {name: each for name, each in plan.items() if name not in empty}
        if COLOURS[0] in plan and (ranges := colour_ranges(summary, scan.meaning)):
            plan |= {name: Conversion.between(name, own, WORD, "u2") for name, own in zip(COLOURS, ranges, strict=True)}
            if scan.las_header and self.family == LAS and ranges[0] != WORD:
                notes.append(
                    f"{scan.path}: no colour is above 255, so it is taken to have 8 bits, and is stretched to 16"
                )
        for usual in ("intensity", "gps_time"):
            if (name := next((each for each in plan if usual_name(each) == usual), None)) is not None:
                change = self._intensity(scan, name, notes) if usual == "intensity" else self._time(scan, name)
                renamed = self.names.get(usual, name) if usual not in plan else name
                plan = {
                    renamed if each == name else each: change if each == name else own for each, own in plan.items()
                }
                if usual == "intensity" and change.dtype and self.family == LAS:
                    plan["intensity_original"] = Conversion(name)
        return self._with_returns(plan, summary)

    def _intensity(self, scan: StoredScan, name: str, notes: list[str]) -> Conversion:
        own, wanted = scan.meaning.intensity, self.intensity
        if own is None or wanted is None or own == wanted:
            return Conversion(name)
        if self.family == LAS:
            notes.append(f"the field {name!r} is written as intensity_original")
            notes.append(f"LAS intensity is {name} stretched to 0..65535; intensity_original holds the exact values")
        else:
            notes.append(
                f"{scan.path}: its intensity is stretched " + "from {:g}..{:g} to {:g}..{:g}".format(*own, *wanted)
            )
        return Conversion.between(name, own, wanted, "u2" if self.family == LAS else "f4")

    def _time(self, scan: StoredScan, name: str) -> Conversion:
        own = scan.meaning.time_origin
        if own is None or self.time_origin is None or own == self.time_origin:
            return Conversion(name)
        return Conversion(name, 1.0, own - self.time_origin, "f8")

    def _with_returns(self, plan: dict[str, Conversion], summary: Summary) -> dict[str, Conversion]:
        for of_las, of_e57 in _RETURNS.items():
            step = float(of_e57 == "return_index")
            if (
                self.family == LAS
                and of_las not in plan
                and of_e57 in plan
                and summary.fields[of_e57].fits(0, 15 - step)
            ):
                plan[of_las] = Conversion(plan.pop(of_e57).source, 1.0, step, "u1")
            elif self.family == E57 and of_e57 not in plan and of_las in plan and summary.fields[of_las].fits(1, 255):
                plan[of_e57] = Conversion(plan.pop(of_las).source, 1.0, -step, "u1")
        return plan


def _padding(scan: StoredScan, summary: Summary) -> Iterator[str]:
    if scan.las_header is not None:
        has_colour = not all(summary.fields[name].is_zero for name in COLOURS if name in summary.fields)
        for name in scan.las_header.point_format.standard_dimension_names:
            if name in summary.fields and summary.fields[name].is_zero and not (name in COLOURS and has_colour):
                yield name

"""All that was observed, in metres, while its points may still be waiting for their names."""

from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from gpa.adjustment.measured import with_table
from gpa.adjustment.observations.measurements import Measurements
from gpa.adjustment.options import Options
from gpa.adjustment.stations import with_setups
from gpa.adjustment.survey import Survey
from gpa.findings import Finding
from gpa.geometry.arrays import Floats
from gpa.geometry.units import METRES, Units
from gpa.network.ties import Control, Match, Ties

Placed = Mapping[str, Sequence[Any]]  # a table's rows, by their places in it


@dataclass(frozen=True, eq=False)
class Observed:
    ties: Ties
    control: Control | None
    options: Options
    more_scans: Sequence[str] = ()  # those with clouds, which may have no ties
    setups: Placed = field(default_factory=dict)
    measurements: Sequence[tuple[type[Measurements], Placed, object]] = ()  # each with its source
    units: Units = METRES  # of the setups and the measurements
    doubts: tuple[Finding, ...] = ()
    notes: tuple[str, ...] = ()
    matches: tuple[Match, ...] = ()
    unmatched: Mapping[str, str] = field(default_factory=dict)  # why, by scan
    derived: frozenset[str] = frozenset()
    self_weighted: tuple[str, ...] = ()
    up_axes: Mapping[str, Floats] = field(default_factory=dict)

    @property
    def scans(self) -> list[str]:
        return list(dict.fromkeys([*self.ties.scans, *self.more_scans]))

    @cached_property
    def survey(self) -> Survey:
        ties = with_setups(self.ties, self.setups, self.more_scans, self.units.vertical.size)
        if self.options.dimension == 2:
            (ties := copy(ties)).height = np.zeros(len(ties))
        survey = Survey.of(ties, self.control, self.options, self.more_scans)
        for kind, rows, source in self.measurements:
            survey = with_table(survey, kind, rows, source, self.units.horizontal.size)
        reasons = {scan: self.unmatched[name] for scan, name in enumerate(survey.names.scans) if name in self.unmatched}
        doubts, notes = (*self.doubts, *survey.doubts), (*self.notes, *survey.notes)
        survey = replace(survey, derived=self.derived, self_weighted=self.self_weighted, up_axes=self.up_axes)
        return replace(survey, matches=self.matches, reasons=reasons, doubts=doubts, notes=notes)

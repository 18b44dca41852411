"""report.html: one file, with no outside resource."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from gpa import __version__
from gpa.adjustment.adjustment import Adjustment
from gpa.adjustment.datum_notes import note_on_little_control
from gpa.errors import counted
from gpa.geometry.arrays import Floats, rms
from gpa.report import charts, plan, sections, tables
from gpa.report.gallery import gallery
from gpa.report.matrix import matrix
from gpa.report.sheet import css_colour
from gpa.report.words import (
    coordinates_in_words,
    datum_in_words,
    direction_letters,
    global_test_in_words,
    millimetres,
    sigma0_in_words,
)
from gpa.targets.sighted import Sighted

# Rows in the page at first, and rows that it carries for sorting. The CSV files hold them all.
FIRST_ROWS = 25
MOST_ROWS = 10_000


@dataclass(frozen=True)
class Sources:
    """What the page shows beside the adjustment."""

    heading: Mapping[str, str]  # the title, and perhaps the client, the surveyor and the instrument
    samples: sections.Samples = field(default_factory=dict)
    cameras: Floats = field(default_factory=lambda: np.zeros((0, 3)))
    sighted: Sequence[Sighted] = ()
    settings: str = ""
    checksums: Mapping[str, str] = field(default_factory=dict)


def write_report(path: Path, adjustment: Adjustment, sources: Sources) -> None:
    from jinja2 import Environment, FileSystemLoader, StrictUndefined

    templates = Path(__file__).with_name("templates")
    environment = Environment(loader=FileSystemLoader(templates), autoescape=True, undefined=StrictUndefined)
    environment.trim_blocks = environment.lstrip_blocks = True
    proof = [*tables.control(adjustment, MOST_ROWS), tables.check_points(adjustment, MOST_ROWS)]
    page = environment.get_template("report.html").render(
        style=(templates / "report.css").read_text(encoding="utf-8"),
        script=(templates / "report.js").read_text(encoding="utf-8"),
        adjustment=adjustment,
        sources=sources,
        title_block=list(_title_block(adjustment, sources.heading)),
        coordinates=coordinates_in_words(adjustment),
        tolerance=tables.tolerance(adjustment),
        figures=list(_figures(adjustment)),
        proof=[table for table in proof if table.rows],
        cautions=list(note_on_little_control(adjustment)),
        plan=plan.network_plan(adjustment, sources.cameras),
        has_a_north=adjustment.reference is None and bool(adjustment.block.is_datum.any() or adjustment.delivered.crs),
        pictures=list(sections.pictures(adjustment, sources.samples)),
        legend=[(name, css_colour(scan)) for scan, name in enumerate(adjustment.scans) if name in sources.samples],
        details=sections.details(adjustment, sources.samples),
        matrix=matrix(adjustment),
        gallery=gallery(adjustment, sources.sighted),
        tables=[table for table in _tables(adjustment) if table.rows],
        appendix=[table for table in _appendix(adjustment) if table.rows],
        histogram=charts.histogram(adjustment),
        convergence=charts.convergence(adjustment),
        first_rows=FIRST_ROWS,
    )
    path.write_text(page, encoding="utf-8", errors="backslashreplace")


def _title_block(adjustment: Adjustment, heading: Mapping[str, str]) -> Iterator[tuple[str, str]]:
    delivered = adjustment.delivered
    crs, scale = delivered.delivery.crs, delivered.scale_factor
    yield from ((key.capitalize(), heading[key]) for key in ("client", "surveyor", "instrument") if key in heading)
    code = f" ({crs.code})" if crs and crs.code.startswith("EPSG") else ""
    local = "that of the control" if adjustment.block.is_datum.any() else "local"
    local += f", and in part of {adjustment.reference}" * bool(adjustment.block.is_datum.any() and adjustment.reference)
    unscaled = "1 (ground)" if adjustment.block.has_a_scale else f"unknown; that of {adjustment.reference}"
    yield "Coordinate system", crs.name + code if crs else local
    yield "Unit", str(delivered.units)
    yield "Scale factor", f"{scale.value:.7f}" if scale else unscaled
    yield "Computed", f"{datetime.now(UTC):%Y-%m-%d %H:%M} UTC, by gpa {__version__}"


def _tables(adjustment: Adjustment) -> Iterator[tables.Table]:
    first = tables.unregistered, tables.groups_apart, tables.rejections, tables.models, tables.scans
    yield from (make(adjustment, MOST_ROWS) for make in first)
    yield from tables.by_kind(adjustment, MOST_ROWS, of_scans=False)
    yield from (make(adjustment, MOST_ROWS) for make in (tables.cloud_links, tables.points))


def _appendix(adjustment: Adjustment) -> Iterator[tables.Table]:
    yield tables.links(adjustment, MOST_ROWS)
    yield from tables.by_kind(adjustment, MOST_ROWS, of_scans=True)


def _figures(adjustment: Adjustment) -> Iterator[tuple[str, str, str]]:
    """A label, a value and a remark each."""
    placed, options = len(adjustment.scans), adjustment.options
    remark = f"{options.model.name}; datum: {datum_in_words(adjustment)}"
    yield "Scans registered", f"{placed:,} of {placed + len(adjustment.unregistered):,}", remark
    yield "σ0", sigma0_in_words(adjustment), f"{global_test_in_words(adjustment)}; redundancy {adjustment.redundancy:,}"
    if len(rows := adjustment.block.sighted):
        size = rms(adjustment.offsets[rows[adjustment.shared[rows]]])
        remark = f"{counted(len(rows), 'sighting')} of {counted(len(adjustment.points), 'point')}"
        yield "RMS residual", f"{millimetres(size)} mm", f"{remark}; {len(adjustment.rejected):,} rejected"
        largest = adjustment.semi_axes[:, 0]
        largest = largest[largest != 0] if largest.any() else largest  # fixed control has none
        remark = f"median semi-major axis; largest {millimetres(largest.max())} mm"
        yield "Point precision, 95%", f"{millimetres(float(np.median(largest)))} mm", remark
    if gaps := [link.gap or 0.0 for link in tables.used_links(adjustment)]:
        remark = f"mean of {counted(len(gaps), 'cloud link')}; largest {millimetres(max(gaps))} mm"
        yield "Surface gap", f"{millimetres(float(np.mean(gaps)))} mm", remark
    if adjustment.check.names:
        axes = slice(adjustment.block.dimension)
        rmse = " / ".join(map(millimetres, adjustment.check.rmse[axes]))
        yield (
            f"Check RMSE {' / '.join(direction_letters(adjustment)[axes])}, mm",
            rmse,
            counted(len(adjustment.check.names), "check point"),
        )
    components = adjustment.precision.variance_components if adjustment.reliability else {}
    if len(components) > 1:
        values = " / ".join(f"{each['sigma0']:.3g}" for each in components.values())
        shares = " / ".join(f"{each['redundancy']:.1f}" for each in components.values())
        yield f"σ0 of {' / '.join(components)}", values, f"variance components; redundancy {shares}"

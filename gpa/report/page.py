"""report.html: one file, with no outside resource."""

from collections.abc import Iterator
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from gpa import __version__
from gpa.adjustment.adjustment import Adjustment
from gpa.errors import counted
from gpa.formats.results import Provenance
from gpa.geometry.arrays import rms
from gpa.report import charts, plan, tables
from gpa.report.gallery import gallery
from gpa.report.words import coordinates_in_words, datum_in_words, global_test_in_words, millimetres, sigma0_in_words

# Rows in the page at first, and rows that it carries for sorting. The CSV files hold them all.
FIRST_ROWS = 25
MOST_ROWS = 10_000


def write_report(path: Path, adjustment: Adjustment, provenance: Provenance) -> None:
    from jinja2 import Environment, FileSystemLoader, StrictUndefined

    templates = Path(__file__).with_name("templates")
    environment = Environment(loader=FileSystemLoader(templates), autoescape=True, undefined=StrictUndefined)
    environment.trim_blocks = environment.lstrip_blocks = True
    samples = {name: xyz for each in provenance.exported for name, xyz in each.samples.items()}
    page = environment.get_template("report.html").render(
        style=(templates / "report.css").read_text(encoding="utf-8"),
        script=(templates / "report.js").read_text(encoding="utf-8"),
        adjustment=adjustment,
        provenance=provenance,
        version=__version__,
        date=datetime.now(UTC).strftime("%Y-%m-%d %H:%M UTC"),
        coordinates=coordinates_in_words(adjustment),
        figures=list(_figures(adjustment)),
        plan=plan.network_plan(adjustment, provenance.models.cameras[2] if provenance.models else np.zeros((0, 3))),
        clouds=plan.cloud_plan(adjustment, samples),
        gallery=gallery(adjustment, provenance.sighted),
        histogram=charts.histogram(adjustment),
        convergence=charts.convergence(adjustment),
        tables=[table for table in _tables(adjustment) if table.rows],
        first_rows=FIRST_ROWS,
    )
    path.write_text(page, encoding="utf-8", errors="backslashreplace")


def _tables(adjustment: Adjustment) -> Iterator[tables.Table]:
    first = tables.unregistered, tables.groups_apart, tables.rejections, tables.models, tables.scans
    yield from (make(adjustment, MOST_ROWS) for make in first)
    yield from tables.by_kind(adjustment, MOST_ROWS, of_scans=False)
    network = tables.check_points, tables.links, tables.cloud_links, tables.points
    yield from (make(adjustment, MOST_ROWS) for make in network)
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
        remark = f"median semi-major axis; largest {millimetres(largest.max())} mm"
        yield "Point precision, 95%", f"{millimetres(float(np.median(largest)))} mm", remark
    if gaps := [link.gap or 0.0 for link in tables.used_links(adjustment)]:
        remark = f"mean of {counted(len(gaps), 'cloud link')}; largest {millimetres(max(gaps))} mm"
        yield "Surface gap", f"{millimetres(float(np.mean(gaps)))} mm", remark
    if adjustment.check.names:
        axes = slice(adjustment.block.dimension)
        rmse = " / ".join(map(millimetres, adjustment.check.rmse[axes]))
        yield f"Check RMSE {' / '.join('xyz'[axes])}, mm", rmse, counted(len(adjustment.check.names), "check point")
    components = adjustment.precision.variance_components if adjustment.reliability else {}
    if len(components) > 1:
        values = " / ".join(f"{each['sigma0']:.3g}" for each in components.values())
        shares = " / ".join(f"{each['redundancy']:.1f}" for each in components.values())
        yield f"σ0 of {' / '.join(components)}", values, f"variance components; redundancy {shares}"
    state = "converged" if adjustment.converged else "not converged"
    yield "Solver", state, f"{adjustment.solver}, {counted(adjustment.iterations, 'iteration')}"

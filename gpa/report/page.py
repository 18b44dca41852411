"""report.html: one file, with no outside resource."""

from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from gpa import __version__
from gpa.adjustment.outcome import Outcome
from gpa.errors import counted
from gpa.formats.results import Provenance
from gpa.geometry.arrays import rms
from gpa.report import charts, plan, tables
from gpa.report.words import datum_in_words, global_test_in_words, millimetres, sigma0_in_words

# Rows in the page at first, and rows that it carries for sorting. The CSV files hold them all.
FIRST_ROWS = 25
MOST_ROWS = 10_000
_TABLES = (
    tables.unregistered,
    tables.rejections,
    tables.scans,
    tables.control,
    tables.check_points,
    tables.links,
    tables.cloud_links,
    tables.points,
    tables.sightings,
)


def write_report(
    path: Path, outcome: Outcome, findings: list[str], provenance: Provenance, samples: dict[str, np.ndarray]
) -> None:
    from jinja2 import Environment, FileSystemLoader, StrictUndefined

    environment = Environment(
        loader=FileSystemLoader(Path(__file__).with_name("templates")),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates = Path(__file__).with_name("templates")
    page = environment.get_template("report.html").render(
        style=(templates / "report.css").read_text(encoding="utf-8"),
        script=(templates / "report.js").read_text(encoding="utf-8"),
        outcome=outcome,
        findings=findings,
        provenance=provenance,
        version=__version__,
        date=datetime.now(UTC).strftime("%Y-%m-%d %H:%M UTC"),
        figures=_figures(outcome),
        plan=plan.network_plan(outcome),
        clouds=plan.cloud_plan(outcome, samples),
        histogram=charts.histogram(outcome),
        convergence=charts.convergence(outcome),
        tables=[table for make in _TABLES if (table := make(outcome, MOST_ROWS)).rows],
        first_rows=FIRST_ROWS,
    )
    path.write_text(page, encoding="utf-8", errors="backslashreplace")


def _figures(outcome: Outcome) -> list[tuple[str, str, str]]:
    """A label, a value and a remark each."""
    solved, total = outcome.adjustment.solved, len(outcome.scans) + len(outcome.unregistered)
    figures = [
        (
            "Scans registered",
            f"{len(outcome.scans):,} of {total:,}",
            f"{outcome.options.model.name}; datum: {datum_in_words(outcome)}",
        ),
        ("σ0", sigma0_in_words(outcome), f"{global_test_in_words(outcome)}; redundancy {outcome.redundancy:,}"),
    ]
    if outcome.sightings:
        shared = outcome.state.offsets[outcome.shared[: outcome.sightings]]
        remark = f"{counted(outcome.sightings, 'sighting')} of {counted(len(outcome.points), 'point')}"
        figures.append(
            (
                "RMS residual",
                f"{millimetres(rms(shared))} mm",
                f"{remark}; {len(outcome.adjustment.rejected):,} rejected",
            )
        )
        largest = outcome.semi_axes[:, 0]
        figures.append(
            (
                "Point precision, 95%",
                f"{millimetres(float(np.median(largest)))} mm",
                f"median semi-major axis; largest {millimetres(largest.max())} mm",
            )
        )
    if used := tables.used_links(outcome):
        gaps = [link.gap or 0.0 for link in used]
        remark = f"mean of {counted(len(used), 'cloud link')}; largest {millimetres(max(gaps))} mm"
        figures.append(("Surface gap", f"{millimetres(float(np.mean(gaps)))} mm", remark))
    if outcome.check.names:
        rmse = " / ".join(map(millimetres, outcome.check.rmse))
        figures.append(("Check RMSE x / y / z, mm", rmse, counted(len(outcome.check.names), "check point")))
    components = outcome.precision.variance_components if outcome.has_precision else {}
    if len(components) > 1:
        values = " / ".join(f"{each['sigma0']:.3g}" for each in components.values())
        shares = " / ".join(f"{each['redundancy']:.1f}" for each in components.values())
        figures.append((f"σ0 of {' / '.join(components)}", values, f"variance components; redundancy {shares}"))
    state = "converged" if solved.converged else "not converged"
    return [*figures, ("Solver", state, f"{outcome.options.solver}, {counted(solved.iterations, 'iteration')}")]

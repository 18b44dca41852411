"""Figures as text. Lengths come in metres, and small ones are shown in millimetres."""

import math

from gpa.adjustment.adjustment import Adjustment
from gpa.errors import counted, listing

NONE = "–"


def number(value: float | None, decimals: int = 2) -> str:
    if value is None or math.isnan(value):
        return NONE
    return "∞" if math.isinf(value) else f"{round(value, decimals) + 0.0:.{decimals}f}"


def millimetres(metres: float | None) -> str:
    return number(None if metres is None else 1000 * metres)


def sigma0_in_words(adjustment: Adjustment) -> str:
    """With unit weights σ0 is a length; with weights or sigmas it is a factor."""
    if adjustment.sigma0 is None:
        return NONE
    if adjustment.block.survey.ties.has_weights or not len(adjustment.block.sighted):
        return f"{adjustment.sigma0:.4g}"
    return f"{1000 * adjustment.sigma0:.3g} mm" if adjustment.sigma0 < 1 else f"{adjustment.sigma0:.4g} m"


def global_test_in_words(adjustment: Adjustment) -> str:
    if not adjustment.reliability:
        fault = "singular" if adjustment.block.structure.fits_in_memory else "too large"
        return f"no global test: the normal equations are {fault}"
    test = adjustment.precision.global_test
    if test is None or adjustment.sigma0 is None:
        if not len(adjustment.block.sighted) and adjustment.redundancy > 0:
            return "how the loops close, against the cloud links' own precision"
        if adjustment.block.survey.self_weighted and adjustment.redundancy > 0:
            return "the models' sigmas come from their rays and their residuals"
        return "no global test: " + ("no sigmas were given" if adjustment.redundancy > 0 else "no redundancy")
    bounds = f"{test.lower:.3f} to {test.upper:.3f}"
    if test.passed:
        return f"global test passed ({bounds})"
    return f"global test: {'worse' if adjustment.sigma0 > 1 else 'better'} than the sigmas say (expected {bounds})"


def direction_letters(adjustment: Adjustment) -> str:
    """In a CRS, small vectors run east, north and up, wherever its own axes point."""
    return "ENU" if adjustment.delivered.delivery.grid.linear_map is None else "xyz"


def datum_in_words(adjustment: Adjustment) -> str:
    counts = {
        "control point": adjustment.kept[adjustment.block.is_datum].sum(),
        "fixed scan": adjustment.block.is_fixed.sum(),
    }
    anchors = " and ".join(counted(int(count), noun) for noun, count in counts.items() if count)
    if adjustment.reference is None:
        return anchors
    extra = "; precision in the minimum-trace datum" if adjustment.options.datum == "minimum-trace" else ""
    block = adjustment.block
    for kind in block.datum_kinds:
        count, rows = int(adjustment.kept[block.row_kind == kind].sum()), block.observations[kind]
        extra = f" and {counted(count, rows.name)}{extra}"
    return f"{anchors and anchors + ' and '}reference scan {adjustment.reference}{extra}"


def coordinates_in_words(adjustment: Adjustment) -> list[str]:
    """Sentences on the unit, the grid and the vertical."""
    delivered = adjustment.delivered
    crs, scale, deflection = delivered.delivery.crs, delivered.scale_factor, delivered.deflection
    found = [f"Coordinates are in {delivered.units}{f', in {crs.name}' if crs else ''}."]
    if scale is not None:
        sigma = "" if scale.sigma is None else f", estimated with σ {1e6 * scale.sigma:.2g} ppm"
        spread = f", from {scale.lowest:.7f} to {scale.highest:.7f}" * (scale.highest - scale.lowest > 1e-7)
        found.append(
            f"The combined scale factor is {scale.value:.7f} ({1e6 * (scale.value - 1):+.1f} ppm){spread}{sigma}."
        )
    if deflection is not None:
        sigmas = [
            f" (σ {each:.1f}″)" if each is not None else "" for each in (deflection.sigma_xi, deflection.sigma_eta)
        ]
        found.append(
            f"The vertical is deflected by ξ {deflection.xi:.1f}″{sigmas[0]} and η {deflection.eta:.1f}″{sigmas[1]}."
        )
    if delivered.delivery.linear_map is None:
        worst, over = (
            delivered.matrix_errors.max() * delivered.units.length.size,
            "cloud" if adjustment.outlines else "ties",
        )
        found.append(
            f"A scan's matrix departs from the exact projection by up to {millimetres(worst)} mm over its {over}."
        )
    return found


def weaker_check_in_words(adjustment: Adjustment) -> str:
    if not (scans := adjustment.scanners_unknown):
        return ""
    return (
        f"The check was weaker for {listing(scans)}: where the scanner stood is not known, so little is known of the "
        "space that it saw through."
    )

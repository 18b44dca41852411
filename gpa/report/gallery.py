"""A small picture of each target that was found, so that a reader can see that it is one."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gpa.adjustment.adjustment import Adjustment
from gpa.report.sections import png_of
from gpa.report.words import millimetres
from gpa.targets.sighted import Sighted

MOST_PICTURES = 600


@dataclass(frozen=True)
class Picture:
    source: str
    point: str
    scan: str
    remark: str
    status: str  # used, rejected or unused


def gallery(adjustment: Adjustment, sighted: Sequence[Sighted]) -> list[Picture]:
    """Those that need a look come first, and then each point's together."""
    point_of = {(each.scan, each.label): each.point for each in adjustment.block.survey.matches}
    residuals, pictures = adjustment.residuals, []
    row_of = {ends: row for row, ends in enumerate(zip(residuals.scan, residuals.point, strict=True))}
    for each in sighted:
        row = row_of.get((each.scan, point := point_of[each.scan, each.label]))
        if row is None or (residuals.kept[row] and not adjustment.shared[row]):
            status, remark = "unused", "not registered" if row is None else "in this scan only"
        else:
            status = "used" if residuals.kept[row] else "rejected"
            remark = f"{'off by' if residuals.kept[row] else 'rejected,'} {millimetres(residuals.length[row])} mm"
        pictures.append((status, point, each, f"{each.target.points:,} points; {remark}"))
    pictures.sort(key=lambda each: (("rejected", "used", "unused").index(each[0]), each[1]))
    found = []
    for status, point, each, remark in pictures[:MOST_PICTURES]:
        grey = each.target.picture
        source = "data:image/png;base64," + png_of(np.where(grey[..., None] > 0, grey[..., None], [205, 225, 245]))
        found.append(Picture(source, point, each.scan, remark, status))
    return found

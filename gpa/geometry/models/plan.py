"""s Rz x + t: level scans of unknown scale. The one scale is also that of the heights."""

from gpa.geometry.models.model import SCALE, Levelled


class Plan(Levelled):
    name, frees = "plan", Levelled.frees + SCALE

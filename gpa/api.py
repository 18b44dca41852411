"""The one-call entry points on arrays."""

from collections.abc import Iterable, Mapping

from numpy.typing import ArrayLike

from gpa.adjustment.adjust import adjust_survey
from gpa.adjustment.options import Options
from gpa.adjustment.outcome import Outcome
from gpa.adjustment.survey import Survey
from gpa.errors import InputError
from gpa.network.ties import Control, Ties
from gpa.progress import Progress, silent
from gpa.result import Result
from gpa.snooping import SIGNIFICANCE
from gpa.transform import Model, Transform

Poses = Mapping[str, ArrayLike | Transform]


def adjust(
    ties: Ties,
    *,
    model: str = "rigid",
    control: Control | None = None,
    check: Iterable[str] = (),
    scan_models: Mapping[str, str] | None = None,
    sigma_frame: str = "scan",
    reference: str | None = None,
    poses: Poses | None = None,
    solver: str = "newton",
    blunders: str = "reject",
    significance: float = SIGNIFICANCE,
    datum: str = "reference",
    progress: Progress = silent,
) -> Result:
    """Register all scans from their tie points. The arguments mean what the config keys of the same names do."""
    if not isinstance(ties, Ties) or not isinstance(control, Control | None):
        raise InputError(
            "give the ties as gpa.Ties(scan_names, point_names, xyz) and the control as gpa.Control(names, xyz)"
        )
    options = Options(
        Model.named(model),
        {str(name): Model.named(own) for name, own in (scan_models or {}).items()},
        sigma_frame,
        None if reference is None else str(reference),
        _transforms(poses),
        [check] if isinstance(check, str) else [str(name) for name in check],
        solver,
        blunders,
        significance,
        datum,
    )
    return Result(Outcome(adjust_survey(Survey(ties, control, options), progress)))


def _transforms(poses: Poses | None) -> dict[str, Transform]:
    transforms = {}
    for name, pose in (poses or {}).items():
        try:
            transforms[str(name)] = Transform(pose)
        except InputError as error:
            raise InputError(f"the starting pose of {name}: {error}") from None
    return transforms

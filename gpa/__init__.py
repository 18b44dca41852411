"""gpa: generalized Procrustes registration of many scans into one frame."""

from importlib import import_module
from typing import TYPE_CHECKING

__version__ = "0.1.0"

if TYPE_CHECKING:
    from gpa.api import adjust, register, run
    from gpa.errors import GpaError, InputError
    from gpa.findings import Finding
    from gpa.geometry.transform import Transform
    from gpa.geometry.weights import Instrument
    from gpa.network.ties import Control, Ties
    from gpa.pairwise.fitting import fit
    from gpa.pairwise.orientation import orient
    from gpa.result import Result

# Each name is imported when first used, so that `gpa --help` need not wait for NumPy.
_HOMES = {
    "Control": "network.ties",
    "Finding": "findings",
    "GpaError": "errors",
    "InputError": "errors",
    "Instrument": "geometry.weights",
    "Result": "result",
    "Ties": "network.ties",
    "Transform": "geometry.transform",
    "adjust": "api",
    "fit": "pairwise.fitting",
    "orient": "pairwise.orientation",
    "register": "api",
    "run": "api",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module 'gpa' has no attribute {name!r}")
    return getattr(import_module(f"gpa.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]

"""Libraries that gpa serves but does not need."""

from collections.abc import Mapping
from typing import Any

from gpa.errors import GpaError


def data_frame(columns: Mapping[str, Any]) -> Any:
    try:
        import pandas
    except ImportError:
        raise GpaError("this needs pandas; install it with pip install pandas") from None
    return pandas.DataFrame(dict(columns))

"""gpa view: a run's folder in a window."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from gpa.report import viewer


def view(
    folder: Annotated[Path, Argument(metavar="DIR", help="A run's output folder.")],
    screenshot: Annotated[Path | None, Option(metavar="PNG", help="Save a picture and close the window.")] = None,
    budget: Annotated[int, Option(min=1, help="The most points to draw.")] = 3_000_000,
    cut: Annotated[bool, Option("--cut", help="Start with the top cut off, to see under a ceiling.")] = False,
) -> None:
    viewer.view(folder, screenshot, budget, cut)

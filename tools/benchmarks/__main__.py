"""Run the benchmarks and print their tables. With --write, the tables in docs/ are replaced too."""

import argparse
import re
from pathlib import Path

from tools.benchmarks import blame, clouds, files, models, pairs, targets, ties, whole_job, wrong_scans

TABLES = {
    "whole-job": whole_job.table,
    "gtsam": ties.against_gtsam,
    "shapes": ties.shapes,
    "solvers": ties.solvers,
    "landmarks": ties.landmarks,
    "commands": ties.commands,
    "affine": pairs.affine_speed,
    "methods": pairs.methods,
    "files": files.files,
    "clouds": clouds.clouds,
    "growth": clouds.growth,
    "targets": targets.accuracy,
    "targets-speed": targets.speed,
    "models": models.table,
    "blame": blame.table,
    "wrong": wrong_scans.table,
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="bash tools/benchmark.sh", description=__doc__)
    parser.add_argument("tables", nargs="*", help=f"any of {', '.join(TABLES)}; default: all")
    parser.add_argument("--write", action="store_true")
    arguments = parser.parse_args()
    if unknown := set(arguments.tables) - set(TABLES):
        parser.error(f"no such table: {', '.join(unknown)}")
    for name in arguments.tables or TABLES:
        table = TABLES[name]()
        print(f"## {name}\n\n{table}\n", flush=True)
        for page in (Path(__file__).parents[2] / "docs").glob("*.md") if arguments.write else ():
            text = page.read_text(encoding="utf-8")
            page.write_text(re.sub(rf"(<!-- table: {name} -->\n)(\|.*\n)*", rf"\g<1>{table}\n", text), encoding="utf-8")


if __name__ == "__main__":
    main()

"""Register the benchmark's jobs, and count the scans that are placed and those that are placed wrongly."""

import argparse
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from time import perf_counter

import gpa
from tools.benchmarks.cloud_jobs import JOBS, Job
from tools.benchmarks.cloud_judging import Judgement, judge
from tools.benchmarks.measure import markdown

_HEADINGS = (
    "jobs | scans | placed | wrong | jobs with a wrong scan | of them `pass` | wrong in groups apart | "
    "clean jobs that `pass`"
)


@dataclass(frozen=True)
class Outcome:
    job: Job
    scans: int
    judgement: Judgement
    verdict: str
    codes: list[str]
    seconds: float
    wrong_apart: Sequence[str] = ()  # within the groups that are delivered in frames of their own

    @property
    def placed(self) -> int:
        """Registered, rightly or not."""
        return len(self.judgement.right) + self.wrong

    @property
    def wrong(self) -> int:
        return len(self.judgement.wrong)

    @property
    def largest_error(self) -> float:
        """Of the right scans."""
        return max(self.judgement.right.values(), default=0.0)

    def __str__(self) -> str:
        culprits = [f"{name}:{error:.3g}m" for name, error in self.judgement.wrong.items()]
        culprits += [f"apart:{name}" for name in self.wrong_apart]
        return (
            f"{self.job.name:26} placed {self.placed:2}/{self.scans:<2} wrong {self.wrong:<2} {self.verdict:4} "
            f"{1000 * self.largest_error:6.1f} mm {self.seconds:5.1f} s  {' '.join([*self.codes, *culprits])}"
        ).rstrip()


def run(job: Job, threads: int | None = None) -> Outcome:
    clouds, poses, truth = job.build()
    began = perf_counter()
    try:
        result = gpa.register(clouds, poses, threads=threads)
    except gpa.GpaError as error:  # a refusal places nothing, and must not end a long run
        return Outcome(job, len(clouds), Judgement({}, {}), "none", [type(error).__name__], perf_counter() - began)
    verdict, codes = result.verdict, list(dict.fromkeys(finding.code for finding in result.findings))
    seconds = perf_counter() - began
    main, *apart = (
        judge(job, truth, {name: transform.matrix for name, transform in each.transforms.items()})
        for each in (result, *result.apart)
    )
    wrong_apart = [name for group in apart for name in group.wrong]
    return Outcome(job, len(clouds), main, verdict, codes, seconds, wrong_apart)


def _totals(outcomes: Sequence[Outcome]) -> list[object]:
    scans, placed = sum(each.scans for each in outcomes), sum(each.placed for each in outcomes)
    failed = [each.verdict for each in outcomes if each.wrong]
    clean = [each.verdict for each in outcomes if each.job.clean]
    return [
        len(outcomes),
        scans,
        f"{placed} ({placed / scans:.0%})",
        sum(each.wrong for each in outcomes),
        len(failed),
        failed.count("pass"),
        sum(len(each.wrong_apart) for each in outcomes),
        f"{clean.count('pass')} of {len(clean)} ({clean.count('pass') / len(clean):.0%})" if clean else "",
    ]


def summary(outcomes: Sequence[Outcome], heading: str, group: Callable[[Job], str]) -> str:
    rows: list[list[object]] = []
    for part, held_out in (("development", False), ("held out", True)):
        own = [each for each in outcomes if each.job.held_out == held_out]
        for name in dict.fromkeys(group(each.job) for each in own):
            rows.append([part, f"`{name}`", *_totals([each for each in own if group(each.job) == name])])
        if own:
            rows.append([part, "**all**", *_totals(own)])
    return markdown(f"part | {heading} | {_HEADINGS}", rows)


def table() -> str:
    return summary([run(job) for job in JOBS.values()], "family", lambda job: job.family)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m tools.benchmarks.wrong_scans", description=__doc__)
    parser.add_argument("patterns", nargs="*", default=["*"], help="job names, such as 'hall-*' or '*/shuffled'")
    parser.add_argument("--held-out", action="store_true", help="run the held-out jobs too")
    parser.add_argument("--threads", type=int)
    arguments = parser.parse_args()
    if arguments.threads is not None and arguments.threads < 1:
        parser.error("--threads must be at least 1")
    allowed = [job for job in JOBS.values() if arguments.held_out or not job.held_out]
    for pattern in arguments.patterns:
        if not any(fnmatchcase(job.name, pattern) for job in allowed):
            parser.error(f"no {'' if arguments.held_out else 'development '}job matches {pattern}")
    outcomes = []
    for job in allowed:
        if any(fnmatchcase(job.name, pattern) for pattern in arguments.patterns):
            outcomes.append(run(job, arguments.threads))
            print(outcomes[-1], flush=True)
    print(f"\n{summary(outcomes, 'family', lambda job: job.family)}")
    print(f"\n{summary(outcomes, 'variation', lambda job: job.variation)}")


if __name__ == "__main__":
    main()

"""``gsf compare``: filters head to head on the same seeded data."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

Values = list[str] | None


def command(
    scenarios: Annotated[
        Values,
        Argument(
            metavar="[SCENARIO]...",
            help="Names from `gsf list`, `all`, or module:name. "
            "Default: growth bearings long-range-radar.",
        ),
    ] = None,
    splitter: Annotated[
        Values,
        Option(
            "--splitter",
            "-s",
            help="Splitters, or module:name; differences are from the first. "
            "Default: l2,faubel2,faubel3,demars3,demars5,leutnant5.",
        ),
    ] = None,
    criterion: Annotated[
        Values, Option(help="Split directions, or module:name. Default: curvature.")
    ] = None,
    rule: Annotated[Values, Option(help="Sigma-point rules: ckf (the default), ukf.")] = None,
    max_components: Annotated[
        Values, Option(metavar="N", help="Component caps. Default: 32.")
    ] = None,
    tolerance: Annotated[
        Values, Option(metavar="X", help="Tolerances. Default: the filter's own.")
    ] = None,
    runs: Annotated[int, Option(help="Runs of each simulated scenario.")] = 20,
    seed: Annotated[int, Option(help="The seed of all the data.")] = 0,
    particles: Annotated[int, Option(help="The particle baseline's size.")] = 10_000,
    baselines: Annotated[bool, Option(help="Run the baselines too.")] = True,
    smooth: Annotated[
        bool, Option("--smooth", help="Score smoothers: each estimate is given the whole run.")
    ] = False,
    data: Annotated[
        Path | None, Option(metavar="DIR", envvar="GSF_DATA", help="The folder of recorded logs.")
    ] = None,
    out: Annotated[
        Path | None, Option(metavar="DIR", help="Where results go. Default: results/compare.")
    ] = None,
    jobs: Annotated[
        int | None, Option("--jobs", "-j", help="Local processes. Default: one for each core.")
    ] = None,
    scheduler: Annotated[
        str | None, Option(metavar="ADDRESS", help="Run on this Dask cluster instead.")
    ] = None,
    fresh: Annotated[bool, Option("--fresh", help="Repeat the runs saved in --out.")] = False,
) -> None:
    """Compare splitters and baselines on the same seeded data.

    Splitters, criteria, rules, caps and tolerances are crossed. Give several by repeating the
    flag, or with commas. An interrupted comparison resumes when you run it again.
    """
    from scenarios.campaign.console import compare
    from scenarios.campaign.plan import Settings

    if jobs is not None and (jobs < 1 or scheduler):
        raise ValueError("--jobs must be 1 or more, and cannot go with --scheduler")
    lists: dict[str, Any] = {
        "scenarios": _listed("SCENARIO", scenarios),
        "splitters": _listed("--splitter", splitter),
        "criteria": _listed("--criterion", criterion),
        "rules": _listed("--rule", rule),
        "max_components": _listed("--max-components", max_components, int, "whole numbers"),
        "tolerances": _listed("--tolerance", tolerance, float, "numbers"),
    }
    given = {name: values for name, values in lists.items() if values}
    settings = Settings(
        **given, runs=runs, seed=seed, particles=particles, baselines=baselines, smooth=smooth
    )
    compare(settings, out=out, data=data, jobs=jobs, scheduler=scheduler, fresh=fresh)


def _listed(
    flag: str, values: Values, convert: Callable[[str], Any] = str, kind: str = "names"
) -> list[Any]:
    """Split at the commas that are outside brackets, as in ``l2(n=7,sigma=0.4),demars3``."""
    found = []
    for value in values or []:
        pieces, depth = [""], 0
        for token in re.findall(r"""'[^']*'|"[^"]*"|.""", value, re.DOTALL):
            depth += (token == "(") - (token == ")")
            if token == "," and depth == 0:
                pieces.append("")
            else:
                pieces[-1] += token
        try:
            if not all(piece.strip() for piece in pieces):
                raise ValueError
            found += [convert(piece.strip()) for piece in pieces]
        except ValueError:
            raise ValueError(f"{flag} takes {kind}, with commas between; got {value!r}") from None
    return found

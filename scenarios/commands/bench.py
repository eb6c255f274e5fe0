"""``gsf bench``: speed and accuracy beside filterpy, pyest and a particle filter."""

import importlib
import inspect
import platform
import warnings
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

# Each part is a function of its name, in this module of scenarios.bench.
PARTS = {
    "steps": "speed",
    "reduction": "speed",
    "solver": "speed",
    "scaling": "scaling",
    "many": "many",
    "startup": "startup",
    "continuous": "continuous",
    "updates": "updates",
    "models": "models",
    "doubts": "accuracy",
    "convergence": "accuracy",
    "particles": "accuracy",
    "smoothing": "hindsight",
    "fits": "fits",
    "rotations": "rotations",
    "logs": "logs",
    "view": "view",
    "waste": "waste",
    "chaos": "waste",
    "rivals": "rivals",
    "stonesoup": "stonesoup",
    "propagation": "propagation",
}


def command(
    parts: Annotated[
        list[str] | None,
        Argument(metavar="[PART]...", help=f"Any of {', '.join(PARTS)}. Default: all."),
    ] = None,
    quick: Annotated[
        bool, Option("--quick", help="Small sizes, to see that it runs; not for quoting.")
    ] = False,
    seed: Annotated[int, Option(min=0, help="Of the random problems in updates and fits.")] = 0,
    data: Annotated[
        Path | None, Option(metavar="DIR", envvar="GSF_DATA", help="The folder of recorded logs.")
    ] = None,
    against: Annotated[
        Path | None,
        Option(metavar="DIR", help="A checkout of another version, for startup to time as well."),
    ] = None,
) -> None:
    """Time the filter beside its peers: in one run, warm, on one thread.

    Each ratio comes after a check that both sides computed the same thing. The rows with pyest,
    turbo-ckf, dynamax, statsmodels and simdkalman need the extra [bench]. Propagation takes most of
    an hour, and the rest as long again.
    """
    for part in parts or ():
        if part not in PARTS:
            raise ValueError(f"unknown part {part!r}; choose from {', '.join(PARTS)}")

    from rich.console import Console
    from threadpoolctl import threadpool_limits

    import gsf
    from scenarios.bench.timing import table, versions
    from scenarios.compiling import compile_first

    console, status = Console(markup=False, highlight=False), Console(stderr=True, markup=False)
    compile_first()
    gsf.warm_up()
    console.print(f"Python {platform.python_version()} on {platform.machine()}; {versions()}")
    for part in parts or PARTS:
        measure = getattr(importlib.import_module(f"scenarios.bench.{PARTS[part]}"), part)
        takes, rows = inspect.signature(measure).parameters, []
        given = {"seed": seed, "data": data, "against": against}
        options = {name: each for name, each in given.items() if name in takes}
        with (
            status.status(f"Measuring {part}", refresh_per_second=1) as line,
            threadpool_limits(1),
            warnings.catch_warnings(),
        ):
            # The propagations are held to small caps on purpose, and scored on their bulk.
            warnings.filterwarnings("ignore", "the tails of", gsf.FilterWarning)
            for row in measure(quick, **options):
                rows.append(row)
                line.update(f"Measuring {part}; finished: {row.work}")
        console.print()
        console.print(table(part, rows))

"""``gsf report``: the report of runs that are saved already."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option


def command(
    folder: Annotated[Path, Argument(metavar="DIR", help="A folder that `gsf compare` wrote.")],
    out: Annotated[
        Path | None, Option(metavar="DIR", help="Where the reports go. Default: reports in DIR.")
    ] = None,
    data: Annotated[
        Path | None, Option(metavar="DIR", envvar="GSF_DATA", help="The folder of recorded logs.")
    ] = None,
) -> None:
    """Make the report of saved runs, whichever release made them.

    Nothing is run again. Each version of the software gets a report of its own.
    """
    from scenarios.campaign.console import report

    report(folder, out, data)

"""The tables on the terminal, which fit 80 columns."""

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from scenarios.report.summary import MEASURES, Row, Summary
from scenarios.report.wording import cell, conditions, interval, notes
from scenarios.terminal import printable

ROOM_FOR_THREE = 115
VERDICT_STYLES = {"better": "green", "worse": "red", "tie": "", "undecided": "dim"}


def print_summary(console: Console, summary: Summary) -> None:
    """Print a scenario's measures, the paired differences and the notes."""
    console.print()
    console.print(Text(printable(summary.heat.scenario), "bold"))
    console.print(Text(printable(conditions(summary))))
    console.print()
    console.print(_measures(summary))
    if len(summary.shown) > 1 and summary.headline:
        first = printable(summary.rows[0].entry.name)
        console.print()
        console.print(Text(f"Each filter minus {first}, with paired 95% intervals:"))
        console.print(_differences(summary, roomy=console.width >= ROOM_FOR_THREE))
    console.print()
    for note in notes(summary):
        console.print(Text(note))


def _table() -> Table:
    table = Table(box=box.SIMPLE_HEAD, padding=0, show_edge=False, header_style="bold")
    table.add_column("filter", overflow="fold")
    return table


def _name(row: Row) -> Text:
    return Text(printable(row.entry.name) + " (failed)" * bool(row.failures))


def _measures(summary: Summary) -> Table:
    table = _table()
    for name in summary.measures:
        heading = MEASURES[name].heading.replace(" ", "\n").replace("/", "/\n")
        table.add_column(heading, justify="right", no_wrap=True)
    for row in summary.shown:
        table.add_row(_name(row), *(cell(row, name) for name in summary.measures))
    return table


def _differences(summary: Summary, roomy: bool) -> Table:
    names = [n for n in summary.measures if n in summary.headline or (roomy and n == "final_rmse")]
    table = _table()
    for name in names:
        table.add_column("", no_wrap=True)
        table.add_column(MEASURES[name].heading, overflow="fold")
    for row in summary.shown[1:]:
        cells = []
        for name in names:
            difference = row.differences.get(name)
            if difference is None:
                cells += [Text(), Text("-")]
                continue
            word = "?" if difference.verdict == "undecided" else difference.verdict
            cells += [Text(word, VERDICT_STYLES[difference.verdict]), Text(interval(difference))]
        table.add_row(_name(row), *cells)
    return table

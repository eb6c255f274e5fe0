"""``gsf list``: what ``gsf compare`` can be asked for."""


def command() -> None:
    """Describe the scenarios, splitters and criteria."""
    import inspect

    from rich.console import Console
    from rich.table import Table

    import gsf
    from scenarios.problems.catalog import SCENARIOS, describe, find
    from scenarios.splitters import SPLITTERS

    def with_options(name: str) -> str:
        parameters = inspect.signature(find(name)).parameters.values()
        options = ",".join(
            f"{p.name}={p.default}"
            for p in parameters
            if p.default is not p.empty and p.name != "data"
        )
        return describe(name) + (f" Default: {name}({options})." if options else "")

    sections = {
        "Scenarios": {name: with_options(name) for name in SCENARIOS},
        "Splitters": {name: entry.description for name, entry in SPLITTERS.items()},
        "Criteria": gsf.CRITERIA,
    }
    console = Console(markup=False, emoji=False, highlight=False)
    width = max(len(name) for section in sections.values() for name in section)
    for title, section in sections.items():
        table = Table(title, "", box=None, pad_edge=False)
        table.columns[0].min_width = width
        table.columns[1].overflow = "fold"
        for name, description in section.items():
            table.add_row(name, description)
        console.print(table, "")
    console.print("Recorded scenarios need the folder of their logs, as --data or GSF_DATA.")
    console.print("Give your own scenario, splitter or criterion as module:name.")

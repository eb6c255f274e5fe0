"""The ``gsf`` command."""

import functools
import importlib
import pkgutil
from collections.abc import Callable
from typing import Annotated, Any

import typer

import gsf
from scenarios import commands
from scenarios.terminal import printable, spell_out_what_cannot_be_encoded

app = typer.Typer(
    help="A Gaussian sum filter with a pluggable splitter.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


def _show_version(is_asked: bool) -> None:
    if is_asked:
        typer.echo(f"gsf {gsf.__version__}")
        raise typer.Exit


@app.callback()
def _group(
    version: Annotated[
        bool,
        typer.Option(
            "--version", callback=_show_version, is_eager=True, help="Show the version and exit."
        ),
    ] = False,
) -> None:
    spell_out_what_cannot_be_encoded()


def _without_traceback(command: Callable[..., None]) -> Callable[..., None]:
    """Report bad input as one message and exit status 2."""

    @functools.wraps(command)
    def run(*args: Any, **kwargs: Any) -> None:
        try:
            command(*args, **kwargs)
        except BrokenPipeError:
            raise  # Typer ends quietly when a reader such as `head` leaves.
        except (ValueError, OSError) as error:
            typer.echo("\n".join(map(printable, f"error: {error}".split("\n"))), err=True)
            raise typer.Exit(2) from None

    return run


for _module in pkgutil.iter_modules(commands.__path__):
    _command = importlib.import_module(f"{commands.__name__}.{_module.name}").command
    app.command(_module.name)(_without_traceback(_command))

"""``tvrecon run``"""

from pathlib import Path
from typing import Annotated

import typer

from tvrecon.cli import options
from tvrecon.cli.terminal import counted, printable, progress_bar, results_console, say


def run(
    config: Annotated[
        str,
        typer.Argument(metavar="CONFIG", help="A YAML file, or a bundled config such as quick."),
    ],
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="By default results/NAME.")
    ] = None,
    plugin: Annotated[
        list[Path] | None,
        typer.Option(
            metavar="FILE.py",
            exists=True,
            dir_okay=False,
            help="Run this file first, to register problems, solvers and metrics.",
        ),
    ] = None,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Do finished runs again.")] = False,
    scheduler: options.Scheduler = None,
) -> None:
    """Run a YAML experiment, and write its tables, plots and report.

    Finished runs are kept, so running it again goes on where it stopped.
    """
    from rich import box
    from rich.table import Column, Table
    from rich.text import Text

    from tvrecon.experiments import tables
    from tvrecon.experiments.config import load_config
    from tvrecon.experiments.plugins import load_plugin
    from tvrecon.experiments.runner import run_config

    for path in plugin or []:
        load_plugin(path)
    loaded, out = load_config(config), out or Path("results") / Path(config).stem
    with progress_bar() as advance:
        outcome = run_config(loaded, out, overwrite, scheduler, advance)

    console = results_console()
    for table in tables.make_tables(outcome):
        headings = (Column(printable(h), justify="right", overflow="fold") for h in table.headings)
        shown = Table(
            Column("Algorithm", overflow="fold"),
            *headings,
            title=printable(table.title),
            box=box.SIMPLE_HEAD,
        )
        for label, cells in table.rows:
            figures = (Text(cell.text, "bold" if cell.best else "") for cell in cells)
            shown.add_row(printable(label), *figures, style="" if cells else "italic")
        console.print(shown)
    for line in (tables.legend(outcome), *outcome.notes()):
        console.print(printable(line))
    kept = f", of which {outcome.kept} were kept from before" if outcome.kept else ""
    say(f"{counted(len(outcome.rows()), 'run')}{kept}. The report is {out / 'report.html'}.")

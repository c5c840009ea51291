"""Runs a config: checks it, does the runs that are missing, and writes the reports."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from tvrecon.errors import InputError
from tvrecon.experiments.cases import PROBLEMS
from tvrecon.experiments.config import Config, load_config
from tvrecon.experiments.outcome import Outcome, case_title
from tvrecon.experiments.reports import write_reports
from tvrecon.experiments.runs import Record, Run, build_case
from tvrecon.solvers.names import SOLVERS
from tvrecon.tiling.cluster import connect, results_as_completed

Progress = Callable[[int, int, str], None]


def run(
    config: str | Path, out: str | Path, *, overwrite: bool = False, scheduler: str | None = None
) -> list[dict[str, Any]]:
    """Run an experiment, as ``tvrecon run`` does, and return the rows of its results.csv.

    Parameters
    ----------
    config : str or Path
        A YAML file, or the name of a bundled config.
    out : str or Path
        The folder for the results. Runs that it holds from the same settings are kept.
    overwrite : bool
        Do those runs again.
    scheduler : str, optional
        The address of a Dask scheduler whose workers do the runs.
    """
    return run_config(load_config(config), Path(out), overwrite, scheduler).rows()


def run_config(
    config: Config,
    out: Path,
    overwrite: bool,
    scheduler: str | None,
    progress: Progress = lambda *_: None,
) -> Outcome:
    grid = _plan(config)
    (out / "runs").mkdir(parents=True, exist_ok=True)
    paths = [[out / "runs" / f"{run.fingerprint()}.npz" for run in row] for row in grid]
    titles = [case_title(config, fields) for fields in config.cases()]
    wanted = {
        path: (run, f"{title}: {run.solver.label}")
        for title, runs, row in zip(titles, grid, paths, strict=True)
        for run, path in zip(runs, row, strict=True)
    }
    missing = [path for path in wanted if overwrite or Record.load(path) is None]
    kept = len(wanted) - len(missing)
    runs = [wanted[path][0] for path in missing]
    progress(kept, len(wanted), wanted[missing[0]][1] if missing else "")
    for done, (index, record) in enumerate(_execute(runs, scheduler), 1):
        record.save(missing[index])
        progress(kept + done, len(wanted), wanted[missing[done]][1] if done < len(missing) else "")
    records = [[Record.load(path) or Record("lost") for path in row] for row in paths]
    outcome = Outcome(config, records, kept)
    write_reports(outcome, out)
    return outcome


def _plan(config: Config) -> list[list[Run]]:
    """The runs of each case. Every case is built once, so that a bad one shows before any work."""
    factory, grid = PROBLEMS[config.problem_type], []
    for fields in config.cases():
        arguments = config.arguments(fields)
        try:
            build_case(factory, arguments, config.seed)
        except InputError as error:
            raise config.document.error(("problem",), str(error)) from None
        problem, keep = (
            (config.problem_type, factory, arguments, config.seed),
            "iterates" in config.figures,
        )
        grid.append(
            [
                Run(*problem, entry, SOLVERS[entry.name], config.stop, keep)
                for entry in config.solvers
            ]
        )
    return grid


def _execute(runs: list[Run], scheduler: str | None) -> Iterator[tuple[int, Record]]:
    if scheduler is not None:
        with connect(scheduler) as client:
            yield from results_as_completed(client, Run.execute, runs)
        return
    for _, group in itertools.groupby(enumerate(runs), lambda item: id(item[1].arguments)):
        case = None
        for index, run in group:
            case = case or build_case(run.problem_factory, run.arguments, run.seed)
            yield index, run.execute(case)

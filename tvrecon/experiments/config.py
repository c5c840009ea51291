"""An experiment's config, validated whole before any work."""

from __future__ import annotations

import itertools
import math
import typing
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import Field, NonNegativeFloat, PositiveInt

from tvrecon._util.arrays import require_device
from tvrecon._util.registry import Factory, Registry, suggestion
from tvrecon.datasets.images import NAMES
from tvrecon.errors import InputError
from tvrecon.experiments import signatures
from tvrecon.experiments.cases import IMAGE_SOURCE, PROBLEMS, SUPPLIED
from tvrecon.experiments.document import Document, Location, read_document
from tvrecon.problems.saddle import ResidualForm
from tvrecon.solvers.names import SOLVERS

CONFIG_VERSION = 1
MOST_RUNS = 10_000
RESULT_COLUMNS = "status", "iterations", "kkt", "kkt_relative", "psnr", "ssim", "seconds"
Figure = Literal["iterates", "spectra", "flows"]
_SCALARS = {
    "title": str,
    "seed": Annotated[int, Field(ge=0, lt=2**63)],
    "device": str,
    "figures": tuple[Figure, ...],
}
_KEYS = "version", "problem", "sweep", "solvers", "stop", "versions", *_SCALARS


@dataclass(frozen=True)
class Stop:
    max_iter: PositiveInt = 1000
    kkt_relative: NonNegativeFloat | None = None
    kkt: NonNegativeFloat | None = None
    residual: ResidualForm = "composite"
    check_every: PositiveInt = 10


@dataclass(frozen=True)
class SolverEntry:
    name: str
    label: str
    options: dict[str, Any]
    tune: dict[str, list[Any]]

    def candidates(self) -> list[dict[str, Any]]:
        return [self.options | choice for choice in combinations(self.tune)]


@dataclass(frozen=True)
class Config:
    document: Document
    problem_type: str
    problem: dict[str, Any]
    sweep: dict[str, list[Any]]
    solvers: list[SolverEntry]
    stop: Stop
    title: str
    seed: int = 0
    device: str = "cpu"
    figures: tuple[Figure, ...] = ()

    def cases(self) -> list[dict[str, Any]]:
        """The problem's fields for each case, as the config spells them."""
        return [self.problem | choice for choice in combinations(self.sweep)]

    def arguments(self, fields: Mapping[str, Any]) -> dict[str, Any]:
        """What the problem's factory is called with: paths resolved, seed and device added."""
        known = signatures.parameters(PROBLEMS[self.problem_type])
        supplied = {name: getattr(self, name) for name in SUPPLIED if name in known}
        return {k: self._located(v, known[k].annotation) for k, v in fields.items()} | supplied

    def _located(self, value: Any, annotation: Any) -> Any:
        names_image = IMAGE_SOURCE in typing.get_args(annotation) and value not in NAMES
        if isinstance(value, Path) or names_image:
            return (
                self.document.path.parent / Path(str(value).replace("\\", "/")).expanduser()
            ).resolve()
        return value


def combinations(grid: Mapping[str, list[Any]]) -> list[dict[str, Any]]:
    return [dict(zip(grid, values, strict=True)) for values in itertools.product(*grid.values())]


def bundled_configs() -> dict[str, Path]:
    """By name: inside the package when it is installed from a wheel, beside it in a checkout."""
    here = Path(__file__).parent
    folder = here / "configs" if (here / "configs").is_dir() else here.parents[1] / "configs"
    return {path.stem: path for path in sorted(folder.glob("*.yaml"))}


def find_config(name: str | Path) -> Path:
    if Path(name).is_file():
        return Path(name)
    bundled, stem = bundled_configs(), str(name).removesuffix(".yaml")
    if stem not in bundled:
        raise InputError(
            f"{name} is neither a file nor a bundled config. {suggestion(stem, bundled)}"
        )
    return bundled[stem]


def load_config(name: str | Path) -> Config:
    document = read_document(find_config(name))
    data = signatures.require_mapping(
        document, (), document.data, "problem: {type: elastic-net, size: 100}"
    )
    if data.get("version", CONFIG_VERSION) != CONFIG_VERSION:
        raise document.error(
            ("version",), f"This tvrecon reads version {CONFIG_VERSION}. Upgrade it."
        )
    signatures.require_known(document, (), data, _KEYS)
    for key in ("problem", "solvers"):
        if not data.get(key):
            raise document.error((key,), f"The config needs a '{key}' entry.")
    scalars: dict[str, Any] = {"title": document.path.stem}
    scalars |= {
        k: signatures.checked(document, (k,), data[k], kind)
        for k, kind in _SCALARS.items()
        if k in data
    }
    config = Config(
        document,
        *_problem(document, data),
        _solvers(document, data["solvers"]),
        _stop(document, data.get("stop") or {}),
        **scalars,
    )
    _check_whole(config)
    return config


def _factory(document: Document, location: Location, registry: Registry, name: Any) -> Factory:
    if not isinstance(name, str):
        raise document.error(
            location, f"The {registry.kind} needs a '{location[-1]}', which is a word."
        )
    try:
        return registry[name]
    except InputError as error:
        raise document.error(location, f"{error} One of your own needs --plugin.") from None


def _problem(
    document: Document, data: dict[str, Any]
) -> tuple[str, dict[str, Any], dict[str, list[Any]]]:
    given = signatures.require_mapping(
        document, ("problem",), data["problem"], "{type: elastic-net, size: 100}"
    )
    if "type" not in given:
        signatures.require_known(
            document, ("problem",), filter(_looks_like("type"), given), ["type"]
        )
    kind = given.pop("type", None)
    every = signatures.parameters(_factory(document, ("problem", "type"), PROBLEMS, kind))
    known = {name: parameter for name, parameter in every.items() if name not in SUPPLIED}
    fields = signatures.checked_options(document, ("problem",), given, known)
    sweep = signatures.checked_grid(document, ("sweep",), data.get("sweep"), known)
    if taken := sorted({*fields, *sweep} & {"solver", "label", *RESULT_COLUMNS}):
        raise document.error(
            ("problem",), f"results.csv has a column {taken[0]!r} of its own. Rename that argument."
        )
    for name, parameter in known.items():
        if parameter.default is parameter.empty and name not in fields | sweep:
            raise document.error(("problem",), f"The problem {kind} needs a value for '{name}'.")
    return kind, fields, sweep


def _looks_like(word: str) -> typing.Callable[[Any], bool]:
    return lambda key: suggestion(key, [word]).startswith("Did you mean")


def _solvers(document: Document, given: Any) -> list[SolverEntry]:
    if not isinstance(given, list):
        raise document.error(("solvers",), "'solvers' must be a list, like [cp, abpd-pgs-restart].")
    entries: dict[str, SolverEntry] = {}
    for index, item in enumerate(given):
        location: Location = ("solvers", index)
        item = {"name": item} if isinstance(item, str) else item
        item = signatures.require_mapping(document, location, item, "{name: cp, iterate: last}")
        if "name" not in item:
            signatures.require_known(
                document, location, filter(_looks_like("name"), item), ["name"]
            )
        known = signatures.parameters(
            _factory(document, (*location, "name"), SOLVERS, item.get("name"))
        )
        signatures.require_known(document, location, item, [*known, "name", "label", "tune"])
        name, label, tune = item.pop("name"), item.pop("label", None), item.pop("tune", None)
        settings = signatures.checked_options(document, location, item, known)
        tune = signatures.checked_grid(document, (*location, "tune"), tune, known)
        label = name if label is None else str(label)
        if label in entries and settings:
            label += f" ({', '.join(f'{key}={value}' for key, value in settings.items())})"
        if label in entries:
            raise document.error(
                location, f"Two solvers are labelled {label!r}. Give each its own label."
            )
        entries[label] = SolverEntry(name, label, settings, tune)
    return list(entries.values())


def _stop(document: Document, given: Any) -> Stop:
    given = signatures.require_mapping(
        document, ("stop",), given, "{max_iter: 1000, kkt_relative: 1e-6}"
    )
    stop = Stop(
        **signatures.checked_options(document, ("stop",), given, signatures.parameters(Stop))
    )
    if stop.kkt is not None and stop.kkt_relative is not None:
        raise document.error(("stop", "kkt"), "Give kkt or kkt_relative, not both.")
    return stop


def _check_whole(config: Config) -> None:
    document = config.document
    settings = sum(math.prod(map(len, entry.tune.values())) for entry in config.solvers)
    runs = math.prod(map(len, config.sweep.values())) * settings
    if runs > MOST_RUNS:
        raise document.error(
            ("sweep",),
            f"This asks for {runs:,} runs, and the limit is {MOST_RUNS:,}. Sweep fewer values.",
        )
    for index, entry in enumerate(config.solvers):
        try:
            for candidate in entry.candidates():
                SOLVERS[entry.name](**candidate)
        except (ValueError, TypeError) as error:
            raise document.error(("solvers", index), f"{entry.name}: {error}") from None
    if {"spectra", "flows"} & set(config.figures) and config.problem_type != "quadratic-game":
        raise document.error(
            ("figures",), "Spectra and flows are drawn only for the quadratic-game."
        )
    try:
        require_device(config.device)
    except InputError as error:
        raise document.error(("device",), str(error)) from None

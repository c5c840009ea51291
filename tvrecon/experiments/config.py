"""An experiment's config, validated whole before any work."""

from __future__ import annotations

import inspect
import typing
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import Field, NonNegativeFloat, PositiveFloat, PositiveInt

from tvrecon._util.arrays import require_device
from tvrecon._util.registry import suggestion
from tvrecon.datasets.images import NAMES
from tvrecon.errors import InputError
from tvrecon.experiments import signatures
from tvrecon.experiments.cases import IMAGE_SOURCE, PROBLEMS, SUPPLIED
from tvrecon.experiments.document import Document, read_document
from tvrecon.experiments.entries import (
    SolverEntry,
    combinations,
    grid_size,
    read_entries,
    require_few_runs,
)
from tvrecon.experiments.metrics import METRICS
from tvrecon.experiments.spelling import settings_text
from tvrecon.io.folders import readable_images
from tvrecon.problems.saddle import ResidualForm

CONFIG_VERSION = 1
RESULT_COLUMNS = "status", "iterations", "kkt", "kkt_relative", "psnr", "ssim", "seconds"
Figure = Literal["psnr", "iterates", "spectra", "flows"]
FigureFormat = Literal["png", "pdf", "svg"]
_Seed = Annotated[int, Field(ge=0, lt=2**63)]
_SCALARS = {
    "title": str,
    "seed": _Seed,
    "device": str,
    "average": tuple[str, ...],
    "metrics": tuple[str, ...],
    "figures": tuple[Figure, ...],
    "figure_format": FigureFormat,
}
_KEYS = "version", "problem", "sweep", "solvers", "stop", "versions", *_SCALARS
# A metric's name becomes that of a column, of a history's entry and of a figure.
_NOT_FOR_METRICS = {"type", "seed", "solver", "label", *RESULT_COLUMNS, *typing.get_args(Figure)}
_NOT_FOR_METRICS |= {"iteration", "residual", "convergence", "pictures"}
_NOT_FOR_METRICS |= {f"{side}{entry}" for side in "xy" for entry in ("", 1, 2, 3)}
_UNLIMITED = 10**12  # iterations, where only the time is to end a run


@dataclass(frozen=True)
class Stop:
    max_iter: PositiveInt = 1000
    kkt_relative: NonNegativeFloat | None = None
    kkt: NonNegativeFloat | None = None
    residual: ResidualForm = "composite"
    check_every: PositiveInt = 10
    max_seconds: PositiveFloat | None = None

    @property
    def tol(self) -> float:
        return self.kkt or self.kkt_relative or 0.0

    @property
    def limit(self) -> str:
        limits = [f"{self.max_iter} iterations"] if self.max_iter < _UNLIMITED else []
        return " or ".join(limits + ([f"{self.max_seconds:g} s"] if self.max_seconds else []))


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
    average: tuple[str, ...] = ()
    metrics: tuple[str, ...] = ()
    figures: tuple[Figure, ...] = ()
    figure_format: FigureFormat = "png"

    @cached_property
    def grid(self) -> dict[str, list[Any]]:
        """All that varies from case to case: the sweep, with a folder's pictures in its place."""
        folders = {k: [v] for k, v in self.problem.items() if self._is_folder(k, v)}
        return {
            key: [each for value in values for each in self._unfolded(key, value)]
            for key, values in (folders | self.sweep).items()
        }

    def cases(self) -> list[dict[str, Any]]:
        """The problem's fields for each case, as the config spells them, and its seed if swept."""
        return [self.problem | choice for choice in combinations(self.grid)]

    def seed_of(self, fields: Mapping[str, Any]) -> int:
        return fields.get("seed", self.seed)

    def arguments(self, fields: Mapping[str, Any]) -> dict[str, Any]:
        """What the problem's factory is called with: paths resolved, seed and device added."""
        known = signatures.parameters(PROBLEMS[self.problem_type])
        given = {k: self.located(k, v) for k, v in fields.items() if k not in SUPPLIED}
        supplied = {"seed": self.seed_of(fields), "device": self.device}
        return given | {name: value for name, value in supplied.items() if name in known}

    def located(self, key: str, value: Any) -> Any:
        """A field's value, or the whole path if it is one."""
        if isinstance(value, Path) or (self.names_image(key) and value not in NAMES):
            path = Path(str(value).replace("\\", "/")).expanduser()
            return (self.document.path.parent / path).resolve()
        return value

    def described(self, fields: Mapping[str, Any], keys: Iterable[str]) -> str:
        """Those of a case's fields, with pictures by their file names where these differ."""
        return settings_text(
            {k: Path(fields[k]).name if k in self._known_by_name else fields[k] for k in keys}
        )

    def case_title(self, fields: Mapping[str, Any], keys: Iterable[str] | None = None) -> str:
        return self.described(fields, self.grid if keys is None else keys) or self.problem_type

    @cached_property
    def _known_by_name(self) -> set[str]:
        images = {key: values for key, values in self.grid.items() if self.names_image(key)}
        return {
            k for k, paths in images.items() if len({Path(p).name for p in paths}) == len(paths)
        }

    def names_image(self, key: str) -> bool:
        parameter = signatures.parameters(PROBLEMS[self.problem_type]).get(key)
        return parameter is not None and IMAGE_SOURCE in typing.get_args(parameter.annotation)

    def _is_folder(self, key: str, value: Any) -> bool:
        return self.names_image(key) and value not in NAMES and self.located(key, value).is_dir()

    def _unfolded(self, key: str, value: Any) -> list[Any]:
        if not self._is_folder(key, value):
            return [value]
        names = [path.name for path in readable_images(self.located(key, value))]
        if not (value and names):
            raise self.document.error(
                ("sweep" if key in self.sweep else "problem", key),
                f"There is no picture in {value!r}. Name a folder that holds the files itself.",
            )
        return [value.rstrip("/\\") + "/" + name for name in names]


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
    for key in "average", "metrics", "figures":
        if isinstance(data.get(key), str):  # one word, for a list of one
            data[key] = [data[key]]
    scalars: dict[str, Any] = {"title": document.path.stem}
    scalars |= {
        k: signatures.checked(document, (k,), data[k], kind)
        for k, kind in _SCALARS.items()
        if k in data
    }
    config = Config(
        document,
        *_problem(document, data),
        read_entries(document, data["solvers"]),
        _stop(document, data.get("stop") or {}),
        **scalars,
    )
    _check_whole(config)
    return config


def _problem(
    document: Document, data: dict[str, Any]
) -> tuple[str, dict[str, Any], dict[str, list[Any]]]:
    given = signatures.require_mapping(
        document, ("problem",), data["problem"], "{type: elastic-net, size: 100}"
    )
    kind, factory = signatures.take_factory(
        document, ("problem",), given, "type", "problem", PROBLEMS.__getitem__
    )
    every = signatures.parameters(factory)
    known = {name: parameter for name, parameter in every.items() if name not in SUPPLIED}
    fields = signatures.checked_options(document, ("problem",), given, known)
    seed = inspect.Parameter("seed", inspect.Parameter.KEYWORD_ONLY, annotation=_Seed)
    sweep = signatures.checked_grid(document, ("sweep",), data.get("sweep"), known | {"seed": seed})
    if taken := sorted({*fields, *sweep} & {"solver", "label", *RESULT_COLUMNS}):
        raise document.error(
            ("problem",), f"results.csv has a column {taken[0]!r} of its own. Rename that argument."
        )
    for name, parameter in known.items():
        if parameter.default is parameter.empty and name not in fields | sweep:
            raise document.error(("problem",), f"The problem {kind} needs a value for '{name}'.")
    return kind, fields, sweep


def _stop(document: Document, given: Any) -> Stop:
    given = signatures.require_mapping(
        document, ("stop",), given, "{max_iter: 1000, kkt_relative: 1e-6}"
    )
    options = signatures.checked_options(document, ("stop",), given, signatures.parameters(Stop))
    if options.get("max_seconds"):
        options.setdefault("max_iter", _UNLIMITED)
    stop = Stop(**options)
    if stop.kkt is not None and stop.kkt_relative is not None:
        raise document.error(("stop", "kkt"), "Give kkt or kkt_relative, not both.")
    return stop


def _check_whole(config: Config) -> None:
    document = config.document
    settings = sum(grid_size(entry.tune) for entry in config.solvers)
    require_few_runs(document, ("sweep",), grid_size(config.grid) * settings)
    for key, values in config.grid.items():
        if config.names_image(key) and len(set(values)) < len(values):
            raise document.error(("sweep", key), "A picture is there twice. Keep one.")
    _check_average(config)
    _check_metrics(config)
    if {"spectra", "flows"} & set(config.figures) and config.problem_type != "quadratic-game":
        raise document.error(
            ("figures",), "Spectra and flows are drawn only for the quadratic-game."
        )
    try:
        require_device(config.device)
    except InputError as error:
        raise document.error(("device",), str(error)) from None


def _check_average(config: Config) -> None:
    for index, key in enumerate(config.average):
        if key not in config.grid:
            hint = f" {suggestion(key, config.grid)}" if config.grid else ""
            raise config.document.error(
                ("average", index),
                f"There is no mean over {key!r}, which does not vary. Sweep it, or for pictures "
                f"name a folder.{hint}",
            )
        if key in config.average[:index]:
            raise config.document.error(("average", index), f"{key} is there twice. Keep one.")


def _check_metrics(config: Config) -> None:
    taken = _NOT_FOR_METRICS | {*config.problem, *config.sweep}
    for index, name in enumerate(config.metrics):
        location = "metrics", index
        if name in RESULT_COLUMNS or name in config.metrics[:index]:
            raise config.document.error(location, f"{name} is measured already. Leave it out.")
        signatures.found(config.document, location, METRICS.__getitem__, name)
        if name in taken:
            raise config.document.error(
                location, f"The name {name!r} is in use. Rename the metric."
            )

"""Checks a config's values against the signature of the function that will get them."""

from __future__ import annotations

import dataclasses
import functools
import inspect
import math
import typing
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import pydantic

from tvrecon._util.registry import Factory, suggestion
from tvrecon.errors import InputError
from tvrecon.experiments.document import Document, Location


@functools.cache
def parameters(factory: Factory) -> dict[str, inspect.Parameter]:
    """The arguments that can be given by name, with their annotations resolved."""
    target = underlying(factory)
    is_plain_class = inspect.isclass(target) and not dataclasses.is_dataclass(target)
    try:
        hints = typing.get_type_hints(
            target.__init__ if is_plain_class else target, include_extras=True
        )
    except (NameError, TypeError):  # A plugin's annotations need not be resolvable.
        hints = {}
    return {
        name: parameter.replace(annotation=hints.get(name, Any))
        for name, parameter in inspect.signature(factory).parameters.items()
        if parameter.kind in (parameter.POSITIONAL_OR_KEYWORD, parameter.KEYWORD_ONLY)
    }


def underlying(factory: Factory) -> Any:
    return factory.func if isinstance(factory, functools.partial) else factory


def require_mapping(
    document: Document, location: Location, value: Any, example: str
) -> dict[str, Any]:
    if not isinstance(value, dict):
        what = f"'{location[-1]}'" if location and isinstance(location[-1], str) else "This"
        raise document.error(location, f"{what} must hold keys and values, like {example}.")
    return dict(value)


def require_known(
    document: Document, location: Location, keys: Iterable[Any], known: Iterable[str]
) -> None:
    known = list(known)
    for key in keys:
        if key not in known:
            hint = "Put a space after the colon." if ":" in str(key) else suggestion(key, known)
            raise document.error((*location, key), f"Unknown key {key!r}. {hint}")


def take_factory(
    document: Document,
    location: Location,
    given: dict[str, Any],
    key: str,
    kind: str,
    find: Callable[[str], Factory],
) -> tuple[str, Factory]:
    """The name under ``key``, which is taken out of ``given``, and what ``find`` gives for it."""
    if key not in given:
        misspelt = (word for word in given if suggestion(word, [key]).startswith("Did you mean"))
        require_known(document, location, misspelt, [key])
    name = given.pop(key, None)
    if not isinstance(name, str):
        raise document.error((*location, key), f"The {kind} needs a '{key}', which is a word.")
    return name, found(document, (*location, key), find, name)


def found(
    document: Document, location: Location, find: Callable[[str], Factory], name: str
) -> Factory:
    try:
        return find(name)
    except InputError as error:
        raise document.error(location, f"{error} One of your own needs --plugin.") from None


@functools.cache
def _validator(annotation: Any) -> Callable[[Any], Any]:
    try:
        return pydantic.TypeAdapter(annotation).validate_python
    except pydantic.PydanticSchemaGenerationError:
        return lambda value: value


def checked(document: Document, location: Location, value: Any, annotation: Any) -> Any:
    name = next(part for part in reversed(location) if isinstance(part, str))
    try:
        result = _validator(annotation)(value)
    except pydantic.ValidationError as error:
        wanted = dict.fromkeys(
            e["msg"].removeprefix("Input ").removeprefix("should be ") for e in error.errors()
        )
        wish = " or ".join(wanted).split(", unable to")[0]
        raise document.error(
            location, f"{name} cannot be {value!r:.60}: expected {wish}."
        ) from None
    # pydantic would read true as 1.
    if isinstance(value, bool) and not isinstance(result, bool):
        raise document.error(location, f"{name} cannot be {str(value).lower()}: expected a number.")
    if isinstance(result, float) and not math.isfinite(result):
        raise document.error(location, f"{name} must be finite.")
    return result


def checked_options(
    document: Document,
    location: Location,
    given: Mapping[str, Any],
    known: Mapping[str, inspect.Parameter],
) -> dict[str, Any]:
    require_known(document, location, given, known)
    return {k: checked(document, (*location, k), v, known[k].annotation) for k, v in given.items()}


def checked_grid(
    document: Document, location: Location, given: Any, known: Mapping[str, inspect.Parameter]
) -> dict[str, list[Any]]:
    """Lists of values for some options, of which every combination is wanted."""
    grid = require_mapping(document, location, {} if given is None else given, "{name: [1, 2]}")
    require_known(document, location, grid, known)
    for key, values in grid.items():
        if not isinstance(values, list) or not values:
            raise document.error((*location, key), f"Give a list of values for {key}, like [1, 2].")
        annotation = known[key].annotation
        grid[key] = [
            checked(document, (*location, key, k), v, annotation) for k, v in enumerate(values)
        ]
        if len(set(map(repr, grid[key]))) < len(values):
            raise document.error((*location, key), f"A value of {key} is there twice. Keep one.")
    return grid

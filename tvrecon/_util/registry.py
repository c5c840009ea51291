"""Names for solvers and problems, to which other packages can add."""

from __future__ import annotations

import difflib
from collections.abc import Callable, Iterable
from functools import partial
from importlib.metadata import entry_points
from typing import Any

from tvrecon.errors import InputError

Factory = Callable[..., Any]


def suggestion(word: object, choices: Iterable[str]) -> str:
    """A sentence that offers the closest choice, or else all of them."""
    names = sorted(choices)
    word = str(word).lower()
    swapped = [name for name in names if sorted(name) == sorted(word)]  # difflib rates these low.
    close = swapped or difflib.get_close_matches(word, names, n=1)
    return (
        f"Did you mean '{close[0]}'?"
        if close
        else f"The choices are: {', '.join(names) or 'none'}."
    )


def _definition(factory: Factory) -> object:
    """What stays the same when a notebook's cell is run again, which is no clash of names."""
    if isinstance(factory, partial):
        return _definition(factory.func), repr(factory.args), repr(factory.keywords)
    if getattr(factory, "__name__", "") == "<lambda>":  # They all have this one name.
        code, cells = factory.__code__, factory.__closure__ or ()
        values = factory.__defaults__, [cell.cell_contents for cell in cells]
        return code.co_code, code.co_names, code.co_consts, repr(values)
    return getattr(factory, "__qualname__", None) or repr(factory)


class Registry:
    """Factories by name: those registered in this process, and the entry points of a group.

    A name is only ever looked up, so a config cannot make anything else be imported.
    """

    def __init__(self, kind: str, factories: dict[str, Factory]) -> None:
        self.kind, self._factories = kind, dict(factories)
        self._group = f"tvrecon.{kind}s"

    def register(self, name: str, factory: Factory) -> None:
        """Make ``factory``, whose keyword arguments are its options, available as ``name``."""
        if _definition(self._factories.get(name, factory)) != _definition(factory):
            raise InputError(f"There is a {self.kind} named {name!r} already. Choose another name.")
        self._factories[name] = factory

    def __getitem__(self, name: str) -> Factory:
        if name not in self._factories:
            plugins = entry_points(group=self._group)
            if name not in plugins.names:
                hint = suggestion(name, [*self._factories, *plugins.names])
                raise InputError(f"There is no {self.kind} named {name!r}. {hint}")
            self._factories[name] = plugins[name].load()
        return self._factories[name]

"""Describes what a program or a config can name in whichever tvrecon is imported."""

import dataclasses
import enum
import importlib
import inspect
import json
import re
import tempfile
import typing
from pathlib import Path

import pytest
import typer

import tvrecon
from tvrecon.cli import app

REQUIRED = "required"


def public_modules():
    parts = [getattr(tvrecon, name) for name in tvrecon.__all__]
    return [
        tvrecon,
        *filter(inspect.ismodule, parts),
        importlib.import_module("tvrecon.nn.deepinv"),
    ]


def describe():
    """For each thing that has a name, its arguments: {name: [position or None, default]}."""
    return _python() | _commands() | _yaml()


def breaks(before, now):
    """What a caller could write before and cannot now, or that now means something else."""
    found = [f"{name} is gone" for name in before if name not in now]
    for name in before.keys() & now.keys():
        for argument, (position, default) in before[name].items():
            if argument not in now[name]:
                found.append(f"{name} has lost {argument}")
                continue
            new_position, new_default = now[name][argument]
            if position not in (None, new_position):
                found.append(f"{name} has moved {argument}")
            if default not in (REQUIRED, new_default):
                found.append(f"{name} has {argument} = {new_default}, which was {default}")
        found += [
            f"{name} now needs {argument}"
            for argument, (_, default) in now[name].items()
            if default == REQUIRED and argument not in before[name]
        ]
    return sorted(found)


def _arguments(function, by_position=True):
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):  # a module, a property, or an exception's class
        return {}
    described = {}
    for index, p in enumerate(parameters):
        if p.kind in (p.VAR_POSITIONAL, p.VAR_KEYWORD):
            described["*" if p.kind == p.VAR_POSITIONAL else "**"] = [None, "nothing"]
        else:
            position = index if by_position and p.kind != p.KEYWORD_ONLY else None
            described[p.name] = [position, REQUIRED if p.default is p.empty else _shown(p.default)]
    return described


def _shown(value):
    """The same from one process to the next, and when a class gains a field."""
    if isinstance(value, str | int | float | tuple | None):
        return repr(value)
    return getattr(value, "__name__", type(value).__name__)


def _python():
    described = {}
    for module in public_modules():
        for name in module.__all__:
            thing, path = getattr(module, name), f"{module.__name__}.{name}"
            described[path] = _arguments(thing)
            for member in _members(thing) if inspect.isclass(thing) else ():
                value = getattr(thing, member, None)
                described[f"{path}.{member}"] = (
                    _arguments(value) if inspect.isroutine(value) else {}
                )
    return described


def _members(kind):
    ours = [base for base in kind.__mro__ if base.__module__.startswith("tvrecon.")]
    names = {name for base in ours for name in vars(base)}
    if dataclasses.is_dataclass(kind):
        names |= {field.name for field in dataclasses.fields(kind)}
    return [name for name in names if not name.startswith("_")]


def _commands():
    program, described = typer.main.get_command(app), {}
    for name, command in {"": program, **program.commands}.items():
        path, arguments = f"$ tvrecon {name}".strip(), {}
        hints = typing.get_type_hints(command.callback)
        positional = [p for p in command.params if p.param_type_name == "argument"]
        for p in command.params:
            default = REQUIRED if p.required else _shown(getattr(p.default, "value", p.default))
            if p in positional:
                arguments[f"argument {positional.index(p) + 1}"] = [None, default]
                continue
            for flag in (*p.opts, *p.secondary_opts):
                arguments[flag] = [None, default]
                described |= {f"{path} {flag} {c}": {} for c in _choices(hints.get(p.name))}
        described[path] = arguments
    return described


def _choices(hint):
    if isinstance(hint, enum.EnumType):
        return [member.value for member in hint]
    if typing.get_origin(hint) is typing.Literal:
        return typing.get_args(hint)
    return [choice for part in typing.get_args(hint) for choice in _choices(part)]


def _yaml():
    from tvrecon.experiments.cases import PROBLEMS
    from tvrecon.experiments.config import Stop
    from tvrecon.solvers.names import SOLVERS

    unknown = "?" * 20
    described = {f"yaml {key}": {} for key in _offered(**{unknown: 1})}
    described["yaml stop"] = _arguments(Stop, by_position=False)
    for name in _offered(problem={"type": unknown}):
        described[f"yaml problem {name}"] = _arguments(PROBLEMS[name], by_position=False)
    for name in _offered(solvers=[unknown]):
        described[f"yaml solver {name}"] = _arguments(SOLVERS[name], by_position=False)
    for key in _offered(solvers=[{"name": "cp", unknown: 1}]):
        described[f"yaml solver cp {key}"] = {}
    return described


def _offered(**mistake):
    """The choices that the error lists when a config has this mistake."""
    with tempfile.TemporaryDirectory() as folder, pytest.raises(tvrecon.InputError) as error:
        config = Path(folder, "config.yaml")
        valid = {"problem": {"type": "matrix-game"}, "solvers": ["cp"]}
        config.write_text(json.dumps(valid | mistake))
        tvrecon.experiments.run(config, folder)
    return re.search(r"The choices are: (.*?)\.", str(error.value))[1].split(", ")

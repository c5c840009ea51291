"""Sending work to a ``dask.distributed`` cluster that the user has started."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import tvrecon
from tvrecon._util.extras import require
from tvrecon.errors import InputError

_CONNECT_SECONDS = 10
_WORKER_SECONDS = 60
_IN_FLIGHT = 1024  # A folder of 100,000 files is fed to the scheduler bit by bit.


def _installed_version() -> str:
    return tvrecon.__version__


@contextmanager
def connect(address: str) -> Iterator[Any]:
    """A client, which Dask arrays use too while it is open."""
    distributed = require("distributed", "dask")
    try:
        client = distributed.Client(address, timeout=_CONNECT_SECONDS)
    except (OSError, ValueError) as error:
        raise InputError(
            f"No Dask scheduler answers at {address} ({error}). Start one with `dask scheduler`, "
            "or leave out the address to work on this machine."
        ) from None
    with client:
        try:
            client.wait_for_workers(1, timeout=_WORKER_SECONDS)
            versions = set(client.run(_installed_version).values())
        except TimeoutError:
            raise InputError(
                f"The scheduler has no workers. Start some: dask worker {address}"
            ) from None
        except ImportError:
            versions = {"none"}
        if versions != {tvrecon.__version__}:
            raise InputError(
                f"Install tvrecon {tvrecon.__version__} on every worker; they have "
                f"{', '.join(sorted(versions))}."
            )
        yield client


def results_as_completed(
    client: Any,
    function: Callable[[Any], Any],
    items: Sequence[Any],
    on_error: Callable[[Any, BaseException], Any] | None = None,
) -> Iterator[tuple[int, Any]]:
    """The index and result of each item. The scheduler runs a dead worker's items again."""
    waiting, indices = iter(enumerate(items)), {}
    finished = require("distributed", "dask").as_completed(loop=client.loop)

    def submit(count: int) -> None:
        for index, item in itertools.islice(waiting, count):
            future = client.submit(function, item, pure=False)
            indices[future.key] = index
            finished.add(future)

    submit(_IN_FLIGHT)
    for future in finished:
        index = indices.pop(future.key)
        try:
            result = future.result()
        except Exception as error:
            if on_error is None:
                raise
            result = on_error(items[index], error)
        submit(1)
        yield index, result

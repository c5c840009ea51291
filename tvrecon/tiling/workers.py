"""Where tasks run: on Dask's threads here, or on a cluster. And how much memory each may take."""

from __future__ import annotations

import operator
import os
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from tvrecon._util import interrupts
from tvrecon._util.extras import require
from tvrecon._util.resources import usable_cores
from tvrecon.errors import InputError
from tvrecon.tiling.cluster import results_as_completed

Task = Callable[[], Any]
Wave = tuple[str, Sequence[Task]]
Waves = Generator[Wave, list[Any], Any]
"""A piece of work that yields named lists of tasks, and is sent their results."""

_USABLE_SHARE = 0.85  # The rest is for buffers, and for what the allocator keeps.
_AMPLE_BYTES = 2**27  # A smaller tile would be mostly halo, so fewer run at once.
_LARGEST_TASK = 2**30  # Larger tiles gain nothing, and lose more when they are killed.


@dataclass(frozen=True)
class Workers:
    count: int
    threads: int  # for each task
    task_bytes: int
    client: Any = None
    progress: Callable[[int, int, str], None] | None = None

    @classmethod
    def local(cls, memory: int, threads: int | None = None, progress: Any = None) -> Workers:
        cores = threads or usable_cores()
        count = max(1, min(cores, memory // _AMPLE_BYTES))
        return cls(
            count,
            cores // count,
            min(int(_USABLE_SHARE * memory / count), _LARGEST_TASK),
            None,
            progress,
        )

    @classmethod
    def remote(
        cls,
        client: Any,
        memory: int | None = None,
        threads: int | None = None,
        progress: Any = None,
    ) -> Workers:
        """``memory`` is for each worker; by default half of the least that one has."""
        workers = client.sync(client.scheduler.identity)["workers"].values()
        shares = [(memory or (w["memory_limit"] or 2**32) / 2) / w["nthreads"] for w in workers]
        size = min(int(_USABLE_SHARE * min(shares, default=_AMPLE_BYTES)), _LARGEST_TASK)
        return cls(sum(w["nthreads"] for w in workers) or 1, threads or 1, size, client, progress)

    def require_visible(self, path: Path, cure: str) -> None:
        if self.client is not None and not all(self.client.run(os.path.exists, str(path)).values()):
            raise InputError(f"Not every worker can see {path}. {cure}")

    def run(self, what: str, tasks: Sequence[Task]) -> list[Any]:
        report = self.progress or (lambda *_: None)
        report(0, len(tasks), what)
        results: dict[int, Any] = {}
        if self.client is not None:
            for index, result in results_as_completed(self.client, operator.call, tasks):
                results[index] = result
                report(len(results), len(tasks), what)
            return [results[index] for index in range(len(tasks))]

        def finished(key: Any, result: Any, *_state: Any) -> None:
            results[key] = result
            report(len(results), len(tasks), what)

        graph = {("tile", index): (task,) for index, task in enumerate(tasks)}
        with ThreadPoolExecutor(self.count) as pool, interrupts.stop_threads_on_error(pool):
            callbacks = [(None, None, None, finished, None)]
            return list(
                require("dask.threaded", "dask").get(
                    graph, list(graph), pool=pool, callbacks=callbacks
                )
            )

    def run_together(self, pieces: Sequence[Waves]) -> list[Any]:
        """Advance independent pieces of work in step, so that small ones fill the workers too."""
        outcomes: dict[int, Any] = {}
        replies: dict[int, Any] = dict.fromkeys(range(len(pieces)))
        while replies:
            waves = {}
            for index, reply in replies.items():
                try:
                    waves[index] = pieces[index].send(reply)
                except StopIteration as end:
                    outcomes[index] = end.value
            what = next((name for name, _ in waves.values()), "")
            results = iter(
                self.run(what, [task for _, tasks in waves.values() for task in tasks])
                if waves
                else ()
            )
            replies = {index: [next(results) for _ in tasks] for index, (_, tasks) in waves.items()}
        return [outcomes[index] for index in range(len(pieces))]

"""Many files, with decoding, solving and encoding overlapped in bounded memory."""

from __future__ import annotations

import itertools
import warnings
from collections.abc import Generator, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from dataclasses import replace
from functools import partial

from tvrecon._util import interrupts
from tvrecon._util.resources import usable_cores
from tvrecon.batch.entries import Entry, failed
from tvrecon.batch.files import process_on_worker, process_whole
from tvrecon.batch.means import Means
from tvrecon.batch.memory import Allowance
from tvrecon.batch.operations import Operation
from tvrecon.batch.plan import Job
from tvrecon.errors import ConvergenceWarning

Results = Iterator[tuple[Job, Entry | None]]


def process_all(
    jobs: list[Job], operation: Operation, means: Means
) -> Generator[Entry, None, None]:
    """An entry for each job, as it finishes. Files too large for memory come last, one by one."""
    yield from (Entry(job, job.status, job.message) for job in jobs if job.status)
    waiting, large = [job for job in jobs if not job.status], []
    run = _on_this_machine if means.scheduler is None else _on_cluster
    with warnings.catch_warnings(
        action="ignore", category=ConvergenceWarning
    ):  # The entry says so.
        for job, entry in run(waiting, operation, means):
            if entry is None:
                large.append(job)
            else:
                yield entry
        yield from (_in_tiles(job, operation, means) for job in large)


def _on_this_machine(jobs: list[Job], operation: Operation, means: Means) -> Results:
    cores, allowance = means.threads or usable_cores(), Allowance(means.memory_size())
    # Codecs and kernels release the GIL, so one file per core keeps all of them busy. torch has
    # threads of its own.
    lanes = min(cores, len(jobs)) if operation.is_fused else 1
    if lanes <= 1:
        yield from ((job, process_whole(job, operation, cores, allowance)) for job in jobs)
        return
    queue = enumerate(jobs)
    running: dict[Future[Entry | None], Job] = {}
    with ThreadPoolExecutor(lanes) as pool, interrupts.stop_threads_on_error(pool):
        while True:
            for index, job in itertools.islice(queue, lanes - len(running)):
                # The last files get the cores that no later file will need.
                threads = max(1, cores // min(lanes, len(jobs) - index))
                running[pool.submit(process_whole, job, operation, threads, allowance)] = job
            if not running:
                return
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                yield running.pop(future), future.result()


def _on_cluster(jobs: list[Job], operation: Operation, means: Means) -> Results:
    from tvrecon.tiling.cluster import connect, results_as_completed

    assert means.scheduler is not None
    # The workers have working directories of their own.
    sent = [
        replace(job, input=job.input.absolute(), output=job.output and job.output.absolute())
        for job in jobs
    ]
    work = partial(process_on_worker, operation=operation, means=replace(means, on_tiles=None))
    with connect(means.scheduler) as client:
        for index, entry in results_as_completed(client, work, sent, failed):
            yield jobs[index], entry and replace(entry, job=jobs[index])


def _in_tiles(job: Job, operation: Operation, means: Means) -> Entry:
    try:
        from tvrecon.batch.streaming import stream

        return stream(job, operation, means)
    except Exception as error:
        return failed(job, error)

"""One file, from reading to writing."""

from __future__ import annotations

import warnings

from tvrecon._util.checks import require_finite
from tvrecon.batch.arrangement import Arrangement
from tvrecon.batch.entries import Entry, done, failed
from tvrecon.batch.means import Means
from tvrecon.batch.memory import Allowance, Claim, TooLargeError
from tvrecon.batch.operations import Operation
from tvrecon.batch.plan import Job, is_zarr
from tvrecon.errors import ConvergenceWarning
from tvrecon.io.conversion import check_convertible, with_values
from tvrecon.io.formats import FORMATS, detect_format, read_picture, write_picture


def can_stream(job: Job, operation: Operation) -> bool:
    """Whether both of its files can be gone through in tiles."""
    if not operation.is_fused:
        return False
    source = "zarr" if is_zarr(job.input) else detect_format(job.input)
    return all(name == "zarr" or FORMATS[name].stacks for name in (source, job.format or source))


def process_whole(
    job: Job, operation: Operation, threads: int | None, allowance: Allowance
) -> Entry | None:
    """Do one file in memory. None means that it has to be streamed. It never raises."""
    try:
        if is_zarr(job.input) or job.format == "zarr":
            return None
        with Claim(allowance, operation.working_copies) as claim:
            try:
                return _process(job, operation, threads, claim)
            except TooLargeError:
                if can_stream(job, operation):
                    return None
                raise
    except Exception as error:  # One bad file does not stop the rest.
        return failed(job, error)


def _process(job: Job, operation: Operation, threads: int | None, claim: Claim) -> Entry:
    picture = read_picture(job.input, claim.admit)
    format = job.format or picture.format
    check_convertible(picture, format)
    operation.check(picture)
    if picture.pixels.dtype.kind == "f" and not operation.takes_nan:
        require_finite(picture.pixels)  # Here, so that the position is in the file's own axes.
    arrangement = Arrangement(picture, operation.axes, operation.channels)
    values, report, remarks = operation.apply(
        arrangement.arranged(picture.pixels), arrangement, threads
    )
    result = with_values(picture, None if values is None else arrangement.restored(values), format)
    channels = arrangement.channels
    del values, picture, arrangement
    assert job.output is not None
    write_picture(job.output, result, format)
    return done(job, report, result.notes + remarks, channels)


def process_on_worker(job: Job, operation: Operation, means: Means) -> Entry | None:
    """`process_whole` on a cluster, where each of a worker's threads has a file of its own."""
    from distributed import get_worker

    worker = get_worker()
    memory = means.memory or (worker.memory_manager.memory_limit or 0) * 0.6 / worker.state.nthreads
    warnings.filterwarnings("ignore", category=ConvergenceWarning)  # The entry says so.
    return process_whole(
        job, operation, means.threads or 1, Allowance(int(memory) or means.memory_size())
    )

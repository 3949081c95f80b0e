"""Move a job to the device that computes its blocks, or to the host that reads them."""

from xpmc._adaptive.pilot.state import AdaptedState
from xpmc._backends import Backend, Stream
from xpmc._backends.select import host_of
from xpmc._designs.base import PointSet
from .block_plan import largest_block
from .job import SHARED, Job


def reading_backend(job: Job, traced: bool) -> Backend:
    """Where small arithmetic is done: learning, merging and reading results. On a device it would be all launches."""
    return job.backend if traced else host_of(job.backend)


def for_reading(job: Job, traced: bool = False) -> Job:
    """The job on its reading backend, where it can judge accumulators but cannot compute a block."""
    if (be := reading_backend(job, traced)) is job.backend:
        return job
    bare = job._replace(problem=job.problem._replace(backend=be, args=()), stream=None)
    return job.backend.to_host_all(bare)


def prepared(job: Job, traced: bool = False) -> Job:
    """The job with the tables that its blocks share, and all that they read on the device."""
    device, be = job.backend, reading_backend(job, traced)
    point_set, adapted = (job.point_set, job.adapted) if traced else device.to_host_all((job.point_set, job.adapted))
    stream = job.stream.on(be).child(SHARED)
    tables = (*be.compiled(_prepare, point_set, adapted, stream), job.pivot)
    point_set, adapted, pivot = tables if traced else device.from_host_all(tables)
    return job._replace(point_set=point_set, adapted=adapted, pivot=pivot)


def _prepare(point_set: PointSet, adapted: AdaptedState | None, stream: Stream) -> tuple[PointSet, AdaptedState | None]:
    be = stream.backend
    return point_set.prepare(be, stream, largest_block(point_set)), adapted and adapted.prepared(be)

"""Share work among the processor's cores."""

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from functools import cache

from threadpoolctl import ThreadpoolController

_alone = ContextVar("alone", default=False)


def cores() -> int:
    """How many threads to use: this process's processors, or fewer if OMP_NUM_THREADS says so."""
    available = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    limit = "1" if _alone.get() else os.environ.get("OMP_NUM_THREADS", "")
    return max(1, min(available, int(limit) if limit.isdigit() else 8))


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController()


def serial_blas() -> AbstractContextManager:
    """A context in which matrix products keep to one thread. BLAS's others spin while idle, and so slow ours."""
    return _blas().limit(limits=1, user_api="blas")


@contextmanager
def one_thread() -> Iterator[None]:
    """For work of which each core has a piece already."""
    token = _alone.set(True)
    try:
        with serial_blas():
            yield
    finally:
        _alone.reset(token)


def in_threads[Task, Result](work: Callable[[Task], Result], tasks: Sequence[Task]) -> Iterator[Result]:
    """Map in order on all cores. Few tasks are queued at a time, which bounds memory and lets Ctrl-C through."""
    workers = cores()
    if workers == 1 or len(tasks) == 1:
        yield from map(work, tasks)
        return
    with serial_blas(), ThreadPoolExecutor(workers) as pool:
        running = [pool.submit(work, task) for task in tasks[: 2 * workers]]
        for task in tasks[2 * workers :]:
            running.append(pool.submit(work, task))
            yield running.pop(0).result()
        for future in running:
            yield future.result()

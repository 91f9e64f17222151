"""Share work among the processor's cores."""

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from functools import cache

from threadpoolctl import ThreadpoolController

_single_threaded = ContextVar("single_threaded", default=False)


def cores() -> int:
    """Return how many threads to use: this process's processors, up to OMP_NUM_THREADS or else up to eight."""
    if _single_threaded.get():
        return 1
    available = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    setting = os.environ.get("OMP_NUM_THREADS", "")
    limit = int(setting) if setting.isdigit() else 8
    return max(1, min(available, limit))


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController()


def serial_blas() -> AbstractContextManager:
    """Return a context in which matrix products keep to one thread. Idle BLAS threads spin, and so slow ours."""
    return _blas().limit(limits=1, user_api="blas")


@contextmanager
def one_thread() -> Iterator[None]:
    """Keep to one thread, for work of which each core has a piece already."""
    token = _single_threaded.set(True)
    try:
        with serial_blas():
            yield
    finally:
        _single_threaded.reset(token)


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

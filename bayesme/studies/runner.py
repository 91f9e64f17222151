"""Run a study's repeats on any executor."""

import os
import threading
import time
import warnings
from collections.abc import Callable, Container, Iterator, Mapping, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import contextmanager, suppress
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import psutil
from joblib.externals.loky import ProcessPoolExecutor

from bayesme.api.model import fittable
from bayesme.base.arguments import check_level, choose, whole_number
from bayesme.base.exceptions import DataError, ModelError, silenced
from bayesme.base.files import as_path
from bayesme.base.progress import stage
from bayesme.base.threads import cores, one_thread
from bayesme.studies.repeats import Method, Plan, Record, build, run_repeat
from bayesme.studies.results import Study, study_from
from bayesme.studies.store import Store, describe

type Key = tuple[str, int, str]
"""A record's setting, repeat and method."""

# The most tasks that an executor is given at once.
_QUEUED = 1000


class Task(NamedTuple):
    """One data set to simulate, and the labels of the methods to fit to it."""

    setting: str
    repeat: int
    labels: list[str]


def _settings(settings: Any) -> Mapping[str, Mapping[str, Any]]:
    """Return the simulator's arguments by the name of each setting. A single setting has an empty name."""
    if not isinstance(settings, Mapping):
        raise ModelError("settings must be the simulator's arguments as a dict, or a dict of such dicts by name.")
    if settings and all(isinstance(value, Mapping) for value in settings.values()):
        by_name = {str(name): dict(arguments) for name, arguments in settings.items()}
    else:
        by_name = {"": dict(settings)}
    if any("seed" in arguments for arguments in by_name.values()):
        raise ModelError("A setting cannot hold a seed, since each repeat gets its own. Pass seed= to the study.")
    return by_name


def _methods(methods: Any) -> dict[str, Method]:
    if not isinstance(methods, Mapping):
        methods = {name: {} for name in np.atleast_1d(methods).tolist()}
    well_formed = all(isinstance(label, str) and isinstance(options, Mapping) for label, options in methods.items())
    if not (methods and well_formed):
        raise ModelError("methods must be a list such as ['bayes', 'naive'], or a dict of each one's options.")
    by_label = {}
    for label, given in methods.items():
        options = dict(given)
        name = options.pop("method", label)
        update = options.pop("update", {})
        by_label[label] = Method(name, options, update)
    return by_label


def _repeats(repeats: Any, methods: Mapping[str, Method]) -> dict[str, int]:
    counts = dict(repeats) if isinstance(repeats, Mapping) else dict.fromkeys(methods, repeats)
    for label in counts:
        choose("method in repeats=:", label, methods)
    return {label: whole_number(f"repeats for {label!r}", counts.get(label), 1) for label in methods}


def _sample(plan: Plan, setting: str) -> Any:
    """Return a setting's first data set, having checked each method's request, so that a mistake costs no waiting.

    Return None if the data are refused, since bad luck in them is no mistake.
    """
    try:
        data = plan.simulate(setting, 0)
        for method in plan.methods.values():
            model = fittable(build(data, **method.update))
            choose("method", method.name, model.estimators)
            if method.name in model.methods:
                model.check_request(method.name, method.options)
    except DataError:
        return None
    except TypeError as error:
        raise ModelError(
            f"The simulator must take seed= and the arguments {plan.settings[setting]}: {error}"
        ) from error
    return data


def _end_with(parent: int) -> None:
    """Make this worker exit if its parent is killed, which leaves it no chance to say so."""

    def watch() -> None:
        with suppress(psutil.NoSuchProcess):
            process = psutil.Process(parent)
            while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
                time.sleep(0.5)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def local_pool(workers: int) -> Any:
    """Return a pool of processes. It is loky's, which can send a notebook's functions and needs no main guard."""
    threads = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"], "1")
    return ProcessPoolExecutor(workers, initializer=_end_with, initargs=(os.getpid(),), env=threads)


@contextmanager
def _executor(executor: Any, workers: int) -> Iterator[Any]:
    if executor is not None:
        yield executor.get_executor(pure=False) if hasattr(executor, "get_executor") else executor
        return
    pool = local_pool(workers)
    try:
        with warnings.catch_warnings():
            # loky replaces a worker whose cache of graphs has grown, and loses no task in doing so.
            warnings.filterwarnings("ignore", "A worker stopped while some jobs")
            yield pool
    finally:
        pool.shutdown(kill_workers=True)


def _run_tasks(plan: Plan, tasks: Sequence[Task], executor: Any, workers: int) -> Iterator[list[Record]]:
    """Yield each task's records, in the order in which the tasks finish."""
    if executor is None and workers <= 1:
        yield from (run_repeat(plan, *task) for task in tasks)
        return
    waiting = iter(tasks)
    running: set[Future] = set()
    with _executor(executor, workers) as pool:
        try:
            while True:
                for task in islice(waiting, _QUEUED - len(running)):
                    running.add(pool.submit(run_repeat, plan, *task))
                if not running:
                    return
                done, running = wait(running, return_when=FIRST_COMPLETED)
                yield from (future.result() for future in done)
        finally:
            # Our own pool is killed instead.
            if executor is not None:
                for future in running:
                    future.cancel()


def _by_key(records: Sequence[Record]) -> dict[Key, Record]:
    return {(record["setting"], record["repeat"], record["method"]): record for record in records}


def _remaining_tasks(plan: Plan, counts: Mapping[str, int], finished: Container[Key]) -> list[Task]:
    """Return what is still to fit, repeat by repeat, so that a study that is stopped has as much of each setting."""
    tasks = []
    for repeat in range(max(counts.values())):
        wanted = [label for label, count in counts.items() if repeat < count]
        for setting in plan.settings:
            labels = [label for label in wanted if (setting, repeat, label) not in finished]
            if labels:
                tasks.append(Task(setting, repeat, labels))
    return tasks


def run(
    simulator: Callable[..., Any],
    settings: Mapping[Any, Any],
    *,
    methods: Sequence[str] | Mapping[str, Mapping[str, Any]],
    repeats: int | Mapping[str, int],
    seed: int,
    level: float = 0.95,
    folder: str | os.PathLike[str] | None = None,
    executor: Any = None,
    workers: int | None = None,
) -> Study:
    """Simulate many data sets, and fit each by several methods.

    Parameters
    ----------
    simulator : callable
        Takes ``seed`` and a setting's arguments, and returns data whose ``attrs`` hold "design", a model's class;
        "model", its arguments but the data; and "truth", the true value of each parameter to follow.
    settings : dict
        The simulator's arguments; or, to compare several settings, a dict of such dicts by name.
    methods : list of str, or dict
        The methods of `Model.fit`; or each one's options by label. Among the options, "method" names the method if
        the label does not, and "update" holds changes to the model, as for `Model.update`.
    repeats : int or dict
        How many data sets for each setting; or that number for each method, which then gets the first so many.
    seed : int
        The results depend on this alone, and not on the workers.
    level : float
        The probability of the intervals.
    folder : str or path, optional
        Where to keep the results as they come. The same call resumes from there, also with more repeats.
    executor : concurrent.futures.Executor or distributed.Client, optional
        Where to run. By default, on processes of this machine.
    workers : int, optional
        How many of those processes; by default one for each core. With 1, all runs in this process.

    Returns
    -------
    Study
        A data frame with a row for each setting, method, parameter and repeat.

    Examples
    --------
    >>> sizes = {n: {"scenario": 3, "n": n} for n in (100, 400)}
    >>> study = bm.studies.run(bm.simulate_regression, sizes, methods=["naive"], repeats=10, seed=1, workers=1)
    >>> float(study.summary().loc[("400", "u", "naive"), "bias"].round(1))
    -0.3
    """
    check_level(level)
    if not callable(simulator):
        raise ModelError(f"simulator must be a function, such as bm.simulate_pooled; not a {type(simulator).__name__}.")
    if executor is not None and (workers is not None or not hasattr(executor, "submit")):
        raise ModelError("executor must be a concurrent.futures executor or a Dask client, and then workers is unused.")
    plan = Plan(simulator, _settings(settings), _methods(methods), whole_number("seed", seed, 0), level)
    counts = _repeats(repeats, plan.methods)
    workers = cores() if workers is None else whole_number("workers", workers, 1)
    with silenced():
        samples = {setting: _sample(plan, setting) for setting in plan.settings}
    store = None if folder is None else Store(as_path(folder), describe(plan, samples))
    records = {} if store is None else _by_key(store.read())

    keys = [(name, repeat, label) for name in plan.settings for label in counts for repeat in range(counts[label])]
    tasks = _remaining_tasks(plan, counts, records)
    with stage("Simulating and fitting", len(keys)) as progress, one_thread():
        progress.done = sum(key in records for key in keys)
        for finished in _run_tasks(plan, tasks, executor, min(workers, len(tasks))):
            if store is not None:
                store.add(finished)
            records |= _by_key(finished)
            progress.done += len(finished)
    return study_from([records[key] for key in keys], level)

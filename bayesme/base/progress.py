"""A progress bar after two seconds, in a terminal or a notebook; and anywhere, a line on why a fit is slow."""

import html
import logging
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from dataclasses import dataclass, field

DELAY = 2.0
"""Seconds before a bar appears."""
PATIENCE = 40.0
"""Seconds before a slow fit says why it is slow."""


@dataclass
class Stage:
    """What is being done and how far it has come; `total` is None where that is unknown."""

    label: str
    total: float | None = None
    done: float = 0
    alone: bool = False
    """The bar shows this stage, and not those nested in it."""
    why: str = ""
    """Why the work is slower than usual, if it is."""
    start: float = field(default_factory=time.monotonic)


class _TerminalBar:
    def __init__(self) -> None:
        from rich import console, progress

        self._bar = progress.Progress(
            progress.TextColumn("{task.description}", markup=False),
            progress.BarColumn(),
            progress.TaskProgressColumn(),
            progress.TimeElapsedColumn(),
            console=console.Console(stderr=True),
            transient=True,
            auto_refresh=False,
            redirect_stdout=False,
            redirect_stderr=False,
        )
        self._shown: Stage | None = None
        self._bar.start()

    def show(self, stage: Stage) -> None:
        if stage is not self._shown:
            for task in self._bar.task_ids:
                self._bar.remove_task(task)
            self._bar.add_task(stage.label, total=stage.total)
            self._shown = stage
        self._bar.update(self._bar.task_ids[0], completed=stage.done, refresh=True)

    def close(self) -> None:
        self._bar.stop()


class _NotebookBar:
    """A bar in plain HTML, since rich's own notebook display needs ipywidgets."""

    def __init__(self) -> None:
        from IPython.display import display

        self._handle = display({"text/plain": ""}, raw=True, display_id=True)

    def show(self, stage: Stage) -> None:
        amount = f' value="{stage.done}" max="{stage.total}"' if stage.total else ""
        bar = f"<progress{amount}></progress> {html.escape(stage.label)}"
        self._handle.update({"text/html": bar, "text/plain": stage.label}, raw=True)

    def close(self) -> None:
        self._handle.update({"text/plain": ""}, raw=True)


def _bar_type() -> type[_TerminalBar] | type[_NotebookBar] | None:
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    if getattr(shell, "kernel", None) is not None:
        return _NotebookBar
    return _TerminalBar if sys.stderr is not None and sys.stderr.isatty() else None


_stages: ContextVar[list[Stage] | None] = ContextVar("stages", default=None)


def _reason_for_delay(stages: list[Stage]) -> str:
    """Return why a fit is slow, once it has been so for long enough. A sweep of quick fits has nothing to explain."""
    slow = [stage for stage in stages if stage.why]
    if not slow or time.monotonic() - slow[0].start < PATIENCE or any(stage.alone for stage in stages):
        return ""
    return ", and ".join(stage.why for stage in slow)


def _watch(stages: list[Stage], finished: threading.Event) -> None:
    if finished.wait(DELAY):
        return
    logged = ""
    bar_type = _bar_type()
    bar = bar_type() if bar_type else None
    try:
        while not finished.is_set():
            current = list(stages)
            if bar:
                bar.show(next((stage for stage in current if stage.alone), current[-1]))
            reason = _reason_for_delay(current)
            if reason not in logged:
                logging.getLogger("bayesme").warning("bayesme is still fitting: %s.", reason)
                logged = reason
            finished.wait(0.2)
    finally:
        if bar:
            bar.close()


@contextmanager
def _watched(stages: list[Stage]) -> Iterator[None]:
    # A thread draws, because one long step gives no sign of life. It takes our context to reach our cell.
    finished = threading.Event()
    watcher = threading.Thread(target=copy_context().run, args=(_watch, stages, finished), daemon=True)
    token = _stages.set(stages)
    watcher.start()
    try:
        yield
    finally:
        finished.set()
        _stages.reset(token)
        watcher.join()


@contextmanager
def stage(label: str, total: float | None = None, *, alone: bool = False, why: str = "") -> Iterator[Stage]:
    """Announce a step of work. Nested steps share one bar, which shows the innermost unless one is `alone`."""
    current = Stage(label, total, alone=alone, why=why)
    stages = _stages.get()
    if stages is None:
        with _watched([current]):
            yield current
        return
    stages.append(current)
    try:
        yield current
    finally:
        stages.pop()


@contextmanager
def hidden() -> Iterator[None]:
    """Show no bar for the steps within, as in a worker, whose driver shows its own."""
    token = _stages.set([])
    try:
        yield
    finally:
        _stages.reset(token)

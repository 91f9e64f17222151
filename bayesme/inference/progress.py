"""A progress bar that appears after two seconds, in a terminal or a notebook and nowhere else."""

import html
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from dataclasses import dataclass

DELAY = 2.0


@dataclass
class Stage:
    """What is being done and how far it has come; `total` is None where that is unknown."""

    label: str
    total: float | None = None
    done: float = 0
    alone: bool = False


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
    """Plain HTML, since rich's own notebook display needs ipywidgets."""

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


def _watch(stages: list[Stage], finished: threading.Event) -> None:
    bar_type = _bar_type()
    if bar_type is None or finished.wait(DELAY):
        return
    bar = bar_type()
    try:
        while not finished.is_set():
            current = list(stages)
            bar.show(next((stage for stage in current if stage.alone), current[-1]))
            finished.wait(0.2)
    finally:
        bar.close()


@contextmanager
def _watched(stages: list[Stage]) -> Iterator[None]:
    # A thread draws, because a compile gives no sign of life. It takes our context to reach our cell.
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
def stage(label: str, total: float | None = None, *, alone: bool = False) -> Iterator[Stage]:
    """Announce a step of work. Nested steps share one bar, which shows the innermost unless one is `alone`."""
    current = Stage(label, total, alone=alone)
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
    """No bar for the steps within, as in a worker, whose driver shows its own."""
    token = _stages.set([])
    try:
        yield
    finally:
        _stages.reset(token)

"""A Rich progress bar, for terminals and notebooks."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta
from math import ceil
from time import monotonic
from typing import Any

from rich.console import Console
from rich.live import Live
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn
from rich.text import Text

_UNKNOWN = "-:--:--"
_PATIENCE, _TICK = 3.0, 0.5  # Seconds.


@contextmanager
def compiling(enabled: bool) -> Iterator[None]:
    """Show the time that has passed, once there is a wait, and clear it afterward."""
    console, done, began = Console(stderr=True), threading.Event(), monotonic()

    def lines() -> Iterator[Text]:
        while not done.wait(_TICK):
            elapsed = timedelta(seconds=round(monotonic() - began))
            yield Text(f"Compiling and fitting {elapsed}. A model's first call takes longest.")

    def show() -> None:
        if done.wait(_PATIENCE - _TICK):
            return
        if console.is_jupyter:
            from IPython.display import Pretty, display

            shown = display(Pretty(""), display_id=True)
            for line in lines():
                shown.update(Pretty(line.plain))
            shown.update(Pretty(""))
        elif console.is_terminal:
            quiet: Any = {"redirect_stdout": False, "redirect_stderr": False}
            with Live(console=console, auto_refresh=False, transient=True, **quiet) as live:
                for line in lines():
                    live.update(line, refresh=True)

    thread = threading.Thread(target=show if enabled else None, daemon=True)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()


class ProgressBar:
    """Shows the share of a run that is done, and the time that remains."""

    def __init__(self, description: str, enabled: bool) -> None:
        console = Console(stderr=True)
        self._progress = Progress(
            TextColumn("{task.description}", markup=False),
            BarColumn(bar_width=24),
            TaskProgressColumn(),
            TextColumn("{task.fields[refits]:,} refits", markup=False),
            TimeElapsedColumn(),
            TextColumn("left {task.fields[left]}", markup=False),
            console=console,
            auto_refresh=False,
            redirect_stdout=False,
            redirect_stderr=False,
            # In a notebook Rich's own display needs ipywidgets, so the bar is drawn below instead.
            disable=not enabled or console.is_jupyter,
        )
        self._task = self._progress.add_task(description, total=1.0, refits=0, left=_UNKNOWN)
        self._in_notebook = enabled and console.is_jupyter
        self._display: Any = None
        self._drawn = 0.0

    def __enter__(self) -> "ProgressBar":
        self._progress.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._draw()
        if not self._progress.disable:
            self._progress.stop()

    def update(self, share: float, refits: int, seconds_left: float | None) -> None:
        """Record progress, and redraw a few times a second."""
        share = max(share, self._progress.tasks[0].completed)
        left = _UNKNOWN if seconds_left is None else timedelta(seconds=ceil(seconds_left))
        self._progress.update(self._task, completed=share, refits=refits, left=left)
        if monotonic() - self._drawn > 0.25:
            self._draw()

    def _draw(self) -> None:
        self._drawn = monotonic()
        self._progress.refresh()
        if self._in_notebook:
            from IPython.display import display

            table = self._progress.make_tasks_table(self._progress.tasks)
            if self._display is None:
                self._display = display(table, display_id=True)
            else:
                self._display.update(table)

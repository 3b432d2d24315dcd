"""The progress of a fit: a bar for the chains, and plain lines for steps of unknown length."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from rich.progress import Progress

SECONDS_BETWEEN_LINES = 10
SECONDS_IN_SILENCE = 5
TELLER = "crossde-progress"  # the name of its thread


@contextmanager
def working(task: str, visible: bool = True) -> Iterator[Callable[[str], None]]:
    """Says every few seconds what is being done, so a short task says nothing. It yields a way to rename the task."""
    began, has_ended = time.monotonic(), threading.Event()

    def rename(name: str) -> None:
        nonlocal task
        task = name

    def tell() -> None:
        while visible and not has_ended.wait(SECONDS_IN_SILENCE):
            print(f"{task} ({time.monotonic() - began:.0f} s so far)", file=sys.stderr, flush=True)

    teller = threading.Thread(target=tell, name=TELLER, daemon=True)
    teller.start()
    try:
        yield rename
    finally:
        has_ended.set()
        teller.join()


class ProgressBar:
    """A live bar in a terminal or notebook. In a log file, a line every so often."""

    def __init__(self, progress: "Progress") -> None:
        self._progress = progress
        self._task = progress.add_task("Compiling", total=None, note="")
        self._next_line = 0.0

    def show(self, phase: str, done: int, total: int) -> None:
        self._progress.update(self._task, description=phase, completed=done, total=total, note=f"{done:,}/{total:,}")
        console, task = self._progress.console, self._progress.tasks[0]
        if not (console.is_terminal or console.is_jupyter) and time.monotonic() >= self._next_line:
            self._next_line = time.monotonic() + SECONDS_BETWEEN_LINES
            left = f", about {task.time_remaining:.0f} s left" if task.time_remaining else ""
            self.say(f"{phase}: iteration {done:,} of {total:,}{left}")

    def say(self, message: str) -> None:
        if not self._progress.console.quiet:
            self._progress.console.print(message, markup=False, highlight=False, emoji=False, soft_wrap=True)


@contextmanager
def progress_bar(visible: bool) -> Iterator[ProgressBar]:
    from rich.console import Console  # a quick fit need not wait for these
    from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn, TimeRemainingColumn

    columns = (
        *(TextColumn("{task.description}"), BarColumn(), TextColumn("{task.fields[note]}")),
        *(TimeElapsedColumn(), TextColumn("elapsed,"), TimeRemainingColumn(), TextColumn("left")),
    )
    console = Console(stderr=True, quiet=not visible)
    live = visible and (console.is_terminal or console.is_jupyter)
    with Progress(*columns, console=console, transient=True, disable=not live) as progress:
        yield ProgressBar(progress)

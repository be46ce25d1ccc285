"""Progress on standard error."""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator

# Often enough to show that a job is alive, and seldom enough to keep its log short.
_SECONDS_BETWEEN_LINES = 10
# The time left is estimated over this period, which spans several slow trials of a sweep.
_SPEED_SECONDS = 600


@contextlib.contextmanager
def progress_bar(*, lines: bool = True) -> Iterator[Callable[[str, float, float | None], None]]:
    """Gives a function to call with a caption, the work done, and the total if that is known.

    A terminal gets a bar. Elsewhere, with `lines`, the caption is printed now and then.
    """
    from rich import progress
    from rich.console import Console

    console, due = Console(stderr=True), 0.0
    with progress.Progress(
        progress.TextColumn("{task.description}", markup=False),
        *progress.Progress.get_default_columns()[1:],
        console=console,
        transient=True,
        redirect_stdout=False,
        disable=not console.is_terminal,
        speed_estimate_period=_SPEED_SECONDS,
    ) as bar:

        def show(caption: str, done: float, total: float | None) -> None:
            nonlocal due
            if not bar.tasks:  # Work done before a resume must not count towards the speed.
                bar.add_task(caption, completed=int(done), total=total)
            bar.update(bar.task_ids[0], description=caption, completed=done)
            if lines and bar.disable and done and (done == total or time.monotonic() >= due):
                print(caption, file=sys.stderr, flush=True)
                due = time.monotonic() + _SECONDS_BETWEEN_LINES

        yield show


@contextlib.contextmanager
def passes(length: int | None) -> Iterator[Callable[[int], None]]:
    """Gives a function to call with the samples read so far in the current pass."""
    number, last = 1, 0
    with progress_bar(lines=False) as show:

        def update(done: int) -> None:
            nonlocal number, last
            number, last = number + (done < last), done
            show(f"pass {number}", done, length)

        yield update

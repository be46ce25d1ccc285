"""A progress bar on standard error, for work that reads a recording several times."""

import contextlib
from collections.abc import Callable, Iterator

from rich.console import Console
from rich.progress import Progress


@contextlib.contextmanager
def passes(length: int | None) -> Iterator[Callable[[int], None]]:
    """Gives a function to call with the samples read so far in the current pass."""
    console = Console(stderr=True)
    with Progress(
        console=console, transient=True, redirect_stdout=False, disable=not console.is_terminal
    ) as bar:
        task = bar.add_task("pass 1", total=length)
        number, last = 1, 0

        def update(done: int) -> None:
            nonlocal number, last
            if done < last:
                number += 1
                bar.reset(task, description=f"pass {number}")
            bar.update(task, completed=(last := done))

        yield update

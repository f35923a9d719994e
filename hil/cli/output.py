"""What a command hands back, and its progress on the way."""

import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import NamedTuple


class Output(NamedTuple):
    """`data`, a struct or a dict, is printed with --json, and `text` without."""

    data: object
    text: str
    exit_status: int = 0


def summary(verdict: str, rows: Iterable[tuple[str, object]], width: int = 11) -> str:
    """A run's outcome in a sentence, with its figures in two columns under it."""
    return "\n".join([verdict, *(f"  {name:{width}}{value}" for name, value in rows)])


def printable(text: str) -> str:
    """Text from a file or a peer must not steer the terminal."""
    return "".join(c if c.isprintable() or c == "\n" else ascii(c)[1:-1] for c in text)


@contextmanager
def progress(label: str, unit: str, total: int | None = None) -> Iterator[Callable[[int], None]]:
    """Yield a function that adds to the count. The bar shows only on a terminal."""
    if not sys.stderr.isatty():
        yield lambda count: None
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TimeElapsedColumn, TimeRemainingColumn

    count = "{task.completed:,.0f}" + (f" of {total:,}" if total else "") + f" {unit}"
    with Progress(
        label,
        BarColumn(),
        count,
        TimeRemainingColumn() if total else TimeElapsedColumn(),
        console=Console(stderr=True),
        transient=True,
        redirect_stdout=sys.stdout.isatty(),
    ) as bar:
        task = bar.add_task(label, total=total)
        yield lambda done: bar.advance(task, done)

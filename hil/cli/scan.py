"""hil scan."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from datetime import timedelta
from pathlib import Path
from typing import Annotated

from cyclopts import Parameter

from hil.cli.options import DEFAULT_RUN_OPTIONS, BackendChoice, BenchFile, RunOptions
from hil.cli.output import Output, printable, progress, summary
from hil.cli.train import describe
from hil.errors import NoLinkError
from hil.experiments import scan as experiment
from hil.experiments.scan import ScanProgress

# Off a terminal there is no bar, so lines give the time left: one soon, then a few for the log.
_FIRST_LINE_S, _LATER_LINES_S = 1.0, 30.0


def scan(
    bench: BenchFile = None,
    /,
    *,
    backend: BackendChoice = None,
    repeats: Annotated[
        int | None, Parameter(help="Passes over all pairs; each plays back as one step.")
    ] = None,
    resume: Annotated[Path | None, Parameter(help="Go on with the scan in this folder.")] = None,
    options: RunOptions = DEFAULT_RUN_OPTIONS,
) -> Output:
    from_record = resume and not (bench or options.overrides or options.keep_iq)
    loaded = None if from_record else options.load(bench)
    with _progress() as watch:
        result = experiment.scan(
            loaded, backend=backend, repeats=repeats, resume=resume, watch=watch
        )
    verdict = f"Scanned every pair of beams in {result.slots:,} slots ({result.backend} backend)."
    rows = []
    if best := result.best:
        rows += [("Alice", describe(best.alice)), ("Bob", describe(best.bob))]
        rows.append(("SNR", f"{best.snr_db:.1f} dB"))
        verdict += " The best:"
    else:
        verdict += " No link: nothing was heard above the noise. `hil doctor` tests the pilot."
    text = summary(verdict, [*rows, ("Record", result.run)])
    return Output(result, text, 0 if result.linked else NoLinkError.exit_status)


@contextmanager
def _progress() -> Iterator[Callable[[ScanProgress], None]]:
    advance: Callable[[int], None] | None = None
    first, started_s, due_s = 0, 0.0, _FIRST_LINE_S

    def watch(now: ScanProgress) -> None:
        nonlocal advance, first, started_s, due_s
        left = now.total - now.done
        if advance is None:
            text = f"{left:,} of {now.total:,} slots to scan. If stopped, go on with --resume"
            print(printable(f"{text} {now.run}"), file=sys.stderr)
            advance = stack.enter_context(progress("Scanning", "slots", left))
            first, started_s = now.done, time.monotonic()
            return
        advance(1)
        if (spent_s := time.monotonic() - started_s) >= due_s and not sys.stderr.isatty():
            due_s = spent_s + _LATER_LINES_S
            to_go = timedelta(seconds=round(left * spent_s / (now.done - first)))
            print(f"{now.done:,} of {now.total:,} slots, about {to_go} left", file=sys.stderr)

    with ExitStack() as stack:
        yield watch

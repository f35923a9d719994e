"""What a sweep keeps in its run folder: its plan, then a tally for each block of trials."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import islice, product
from pathlib import PurePath
from typing import Annotated, Any

import msgspec
from msgspec import Meta, Struct

from hil.bench.section import Decibels
from hil.errors import InputError
from hil.limits import MAX_POINTS, MAX_TRIALS
from hil.records.reader import Run

CONFIDENCE_PARTS = 10**6
_Z_95 = 1.959964

Count = Annotated[int, Meta(ge=0, le=2**63 - 1)]


class Plan(Struct, frozen=True, kw_only=True):
    """The first entry. Without `snr_db`, each variant of the bench keeps its own.

    `digests` covers all that the results depend on, files included, one table of the bench each.
    `version` 1 had no `step` or `confidence` in its rows.
    """

    snr_db: list[Decibels] | None
    trials: Annotated[int, Meta(ge=1, le=MAX_TRIALS)]
    vary: dict[str, list[Any]]
    digests: dict[str, str] = {}
    version: int = 1

    def __post_init__(self) -> None:
        lists = self.vary | ({} if self.snr_db is None else {"snr_db": self.snr_db})
        for key, values in lists.items():
            if not values:
                raise ValueError(f"{key} has no values")
        if math.prod(map(len, lists.values())) > MAX_POINTS:
            raise ValueError(f"{' by '.join(lists)} is over the limit of {MAX_POINTS} points")

    @classmethod
    def of(
        cls, snr_db: Iterable[float] | None, trials: int, vary: Mapping[str, Iterable[Any]]
    ) -> "Plan":
        """From a caller's arguments, which may hold arrays, ranges and paths."""
        given = {"snr_db": snr_db, "trials": trials, "vary": vary, "version": 2}
        try:
            return msgspec.convert(msgspec.to_builtins(given, enc_hook=_plain), cls)
        except (TypeError, msgspec.ValidationError) as error:
            problem, _, key = str(error).replace("`", "").partition(" - at $.")
            place = f"{key}: " if key else ""
            raise InputError(f"Cannot run this sweep: {place}{problem}. Correct it.") from error

    def variants(self) -> list[dict[str, Any]]:
        """Every combination of the varied keys."""
        return [dict(zip(self.vary, each, strict=True)) for each in product(*self.vary.values())]


class Tally(Struct, frozen=True, kw_only=True):
    """Counts over a block's trials. Whole numbers add up alike in any order.

    `confidence` is the sum, in CONFIDENCE_PARTS, over the `claims` trials that gave one.
    """

    trials: Annotated[int, Meta(ge=1, le=MAX_TRIALS)]
    success: Count
    exact: Count
    linked: Count
    slots: Count
    claims: Count = 0
    confidence: Count = 0

    def __post_init__(self) -> None:
        sound = self.claims <= self.trials and self.confidence <= CONFIDENCE_PARTS * self.claims
        if not (sound and self.exact <= self.success <= self.linked <= self.trials):
            raise ValueError("its counts contradict each other")

    def __add__(self, other: "Tally") -> "Tally":
        mine, theirs = msgspec.structs.asdict(self), msgspec.structs.asdict(other)
        return Tally(**{name: mine[name] + theirs[name] for name in mine})


class Block(Struct, frozen=True, kw_only=True):
    """Every later entry, in order. With this block, TRIALS_FILE has `csv_bytes` bytes.

    A measured channel has no `snr_db`, and its trials come round again after `steps`.
    """

    point: Annotated[int, Meta(ge=0, lt=MAX_POINTS)]
    snr_db: float | None
    settings: dict[str, Any]
    tally: Tally
    csv_bytes: Count
    steps: Annotated[int, Meta(ge=1)] | None = None


class Point(Struct, frozen=True, kw_only=True):
    """Shares run from 0 to 1. `success_low` and `success_high` are Wilson's 95% interval."""

    settings: dict[str, Any]
    snr_db: float | None
    trials: int
    success: float
    success_low: float
    success_high: float
    exact: float
    linked: float
    mean_slots: float
    mean_confidence: float | None = None


class Totals:
    """The blocks so far, added up: for each point, one block that stands for all of its own."""

    def __init__(self) -> None:
        self._blocks: dict[int, Block] = {}
        self.csv_bytes = 0

    @classmethod
    def read(cls, run: Run) -> "Totals":
        totals = cls()
        for entry in islice(_entries(run), 1, None):
            totals.add(run.typed(entry, Block))
        return totals

    def add(self, block: Block) -> None:
        if earlier := self._blocks.get(block.point):
            block = msgspec.structs.replace(block, tally=earlier.tally + block.tally)
        self._blocks[block.point] = block
        self.csv_bytes = block.csv_bytes

    def trials(self, point: int) -> int:
        return self._blocks[point].tally.trials if point in self._blocks else 0

    def points(self) -> list[Point]:
        return [_point(block) for block in self._blocks.values()]


def read_plan(run: Run) -> Plan:
    for entry in _entries(run):
        return run.typed(entry, Plan)
    raise InputError(f"{run.folder} ended before its first trial. Start the sweep afresh.")


def wilson_interval(successes: float, trials: int) -> tuple[float, float]:
    centre = successes + _Z_95**2 / 2
    reach = _Z_95 * math.sqrt(successes * (trials - successes) / trials + _Z_95**2 / 4)
    low, high = ((centre + sign * reach) / (trials + _Z_95**2) for sign in (-1, 1))
    return (low if successes else 0.0), (high if successes < trials else 1.0)


def value_text(value: object) -> str:
    """A varied key's value, as it is typed."""
    if value is None:
        return "default"
    return value if isinstance(value, str) else msgspec.json.encode(value).decode()


def table_rows(points: Sequence[Point]) -> list[tuple[str, ...]]:
    """Headings, then a row for each point, as a person reads them."""
    measures = ("SNR (dB)", "Trials", "Success", "95% interval", "Confidence", "Exact", "Linked")
    rows = [(*points[0].settings, *measures, "Mean slots")]
    rows += [
        (
            *map(value_text, point.settings.values()),
            "measured" if point.snr_db is None else f"{point.snr_db:g}",
            f"{point.trials:,}",
            f"{point.success:.2%}",
            f"{100 * point.success_low:.2f} to {point.success_high:.2%}",
            "-" if point.mean_confidence is None else f"{point.mean_confidence:.2%}",
            f"{point.exact:.2%}",
            f"{point.linked:.2%}",
            f"{point.mean_slots:.1f}",
        )
        for point in points
    ]
    return rows


def _plain(value: Any) -> object:
    if isinstance(value, PurePath):
        return str(value)
    return value.tolist() if hasattr(value, "tolist") else list(islice(value, MAX_POINTS + 1))


def _entries(run: Run) -> Iterator[dict[str, Any]]:
    if run.header.kind != "sweep":
        raise InputError(f"{run.folder} is a {run.header.kind} run. Name a sweep's folder.")
    return run.entries()


def _point(block: Block) -> Point:
    tally = block.tally
    # A step that is played again is no new evidence.
    distinct = min(tally.trials, block.steps or tally.trials)
    low, high = wilson_interval(tally.success * distinct / tally.trials, distinct)
    return Point(
        settings=block.settings,
        snr_db=block.snr_db,
        trials=tally.trials,
        success=tally.success / tally.trials,
        success_low=low,
        success_high=high,
        exact=tally.exact / tally.trials,
        linked=tally.linked / tally.trials,
        mean_slots=tally.slots / tally.trials,
        mean_confidence=tally.confidence / (CONFIDENCE_PARTS * tally.claims)
        if tally.claims
        else None,
    )

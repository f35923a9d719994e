"""One training: over the link, or again from its record."""

import os
import warnings
from collections.abc import Mapping

import msgspec

from hil.array.interface import Node
from hil.assembly.plugins import load_strategy
from hil.assembly.session import open_session
from hil.bench.load import BenchSource, load_bench
from hil.bench.schema import Backend, Bench
from hil.bench.training_schema import TrainingSettings
from hil.errors import HilWarning, InputError
from hil.records.reader import open_run
from hil.records.replay import ReplayProber
from hil.training.exhaustive import exhaustive_slots
from hil.training.prober import Observer, Prober
from hil.training.probes import Beam, End, Outcome
from hil.training.score import Score
from hil.training.strategies import BUILT_IN, Strategy, run_strategy


class Pointing(msgspec.Struct, frozen=True):
    """A narrow beam, and its direction in the node's frame. All None when there is no link."""

    face: int | None = None
    beam: int | None = None
    azimuth_deg: float | None = None
    elevation_deg: float | None = None

    @classmethod
    def of(cls, end: End, beam: Beam) -> "Pointing":
        face, number = int(beam.face), int(beam.number)
        return cls(face, number, *end.codebook.direction_deg(face, number))


class BestPair(msgspec.Struct, frozen=True):
    alice: Pointing
    bob: Pointing
    snr_db: float

    @classmethod
    def of(cls, ends: Mapping[Node, End], score: Score) -> "BestPair":
        alice = Pointing.of(ends["alice"], score.best_alice)
        return cls(alice, Pointing.of(ends["bob"], score.best_bob), score.best_snr_db)


class TrainResult(msgspec.Struct, frozen=True, kw_only=True):
    """`best` and `loss_db` are known in simulation and emulation only. `run` is the record."""

    linked: bool
    alice: Pointing
    bob: Pointing
    snr_db: float | None
    confidence: float | None
    slots: int
    exhaustive_slots: int
    best: BestPair | None = None
    loss_db: float | None = None
    strategy: str = ""
    backend: str = ""
    duration_s: float = 0.0
    run: str = ""


def train(
    bench: BenchSource = None,
    *,
    backend: Backend | None = None,
    strategy: Strategy | None = None,
    watch: Observer | None = None,
) -> TrainResult:
    """Find the best beam pair, and write a run record.

    `strategy` takes the place of the bench's. `watch` sees each measurement and decision.
    """
    bench = load_bench(bench)
    if strategy:
        name = f"python:{getattr(strategy, '__name__', 'strategy')}"
        bench = load_bench(bench, {"training.strategy": name})
    strategy = strategy or load_strategy(bench.training.strategy)
    with open_session(bench, backend) as session, session.record("train") as run:
        _warn_of_lost_taper(bench, session.prober.ends)
        if watch:
            session.prober.watch(watch)
        outcome = run_strategy(strategy, session.prober, bench.training)
        duration_s = run.elapsed_s
        session.prober.silence()
        score = session.simulation.score(outcome) if session.simulation else None
        result = msgspec.structs.replace(
            _result(session.prober, outcome),
            best=BestPair.of(session.prober.ends, score) if score else None,
            loss_db=score.loss_db if score and outcome.linked else None,
            strategy=bench.training.strategy,
            backend=session.backend,
            duration_s=duration_s,
            run=str(run.folder),
        )
        run.finish(result)
    return result


def replay(
    run: str | os.PathLike[str], *, strategy: Strategy | None = None, watch: Observer | None = None
) -> TrainResult:
    """Feed a training's recorded readings to its strategy, with no hardware and no simulator.

    A record never loads code, so pass `strategy` if the run used one of your own.
    """
    record = open_run(run)
    if record.header.kind != "train":
        raise InputError(
            f"{record.folder} is a {record.header.kind} run, and only trainings replay. "
            "See it with `hil report`."
        )
    settings = record.typed(record.header.bench.get("training"), TrainingSettings)
    strategy = strategy or BUILT_IN.get(settings.strategy)
    if strategy is None:
        raise InputError(
            f"{record.folder} used the strategy {settings.strategy!r}, and a record may not load "
            "code. Name it yourself, with --strategy FILE.py:FUNCTION."
        )
    prober = ReplayProber(record)
    if watch:
        prober.watch(watch)
    replayed = _result(prober, run_strategy(strategy, prober, settings))
    prober.check_spent()
    # The readings cannot tell these, so they come from the record.
    facts = {"strategy": settings.strategy, "backend": record.header.backend}
    if record.result:
        recorded = record.typed(record.result, TrainResult)
        if _pair(recorded) != _pair(replayed):
            raise InputError(
                f"The readings in {record.folder} lead to another pair than the one it records. "
                "Replay an unedited record with the strategy that made it."
            )
        facts |= {key: getattr(recorded, key) for key in ("best", "loss_db", "duration_s")}
    return msgspec.structs.replace(replayed, run=str(record.folder), **facts)


def _warn_of_lost_taper(bench: Bench, ends: Mapping[Node, End]) -> None:
    for node, end in ends.items():
        if bench.design != "phase-only" and not end.capabilities.amplitude_control:
            warnings.warn(
                f"{node}'s array sets phases only, which deforms the {bench.design} codebook's "
                'wide beams. Set codebook.design = "phase-only".',
                HilWarning,
                stacklevel=3,
            )


def _pair(result: TrainResult) -> list[tuple[int | None, int | None]]:
    return [(end.face, end.beam) for end in (result.alice, result.bob)]


def _result(prober: Prober, outcome: Outcome) -> TrainResult:
    linked = bool(outcome.linked)
    return TrainResult(
        linked=linked,
        alice=Pointing.of(prober.ends["alice"], outcome.alice) if linked else Pointing(),
        bob=Pointing.of(prober.ends["bob"], outcome.bob) if linked else Pointing(),
        snr_db=float(outcome.snr_db) if linked and outcome.snr_db is not None else None,
        confidence=None if outcome.confidence is None else float(outcome.confidence),
        slots=prober.slots,
        exhaustive_slots=exhaustive_slots(prober.ends),
    )

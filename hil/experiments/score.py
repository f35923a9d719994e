"""Scoring a training against a recorded exhaustive scan, as a lab must over the air."""

import os
import warnings

import msgspec

from hil.array.interface import NODES
from hil.beams.geometry import to_db
from hil.errors import HilWarning, InputError, NoLinkError
from hil.experiments.train import BestPair, TrainResult
from hil.records.reader import Run, open_run
from hil.training.detection import peaks
from hil.training.probes import Beam
from hil.training.score import Score


class ScoreResult(msgspec.Struct, frozen=True, kw_only=True):
    """How far under its best pair the scan read the trained pair."""

    loss_db: float
    success: bool
    exact: bool
    best: BestPair


def score(run: str | os.PathLike[str], scan: str | os.PathLike[str]) -> ScoreResult:
    """Score the training in `run` by the readings of the exhaustive training in `scan`."""
    trained, truth = open_run(run), open_run(scan)
    result, scan_result = _training(trained), _training(truth)
    if scan_result.strategy != "exhaustive":
        raise InputError(
            f"{truth.folder} is not a scan. Record one with `hil train --strategy exhaustive`."
        )
    _check_same_bench(trained, truth)
    for record, linked in ((trained, result.linked), (truth, scan_result.linked)):
        if not linked:
            raise NoLinkError(f"{record.folder} found no link, so there is no loss to give.")

    chosen = [(end.face, end.beam) for end in (result.alice, result.bob)]
    best, best_power, chosen_power = None, -1.0, None
    for measurement in truth.measurements():
        sent = measurement.probe.send[0]
        for peak in peaks([measurement]) if isinstance(sent, Beam) else ():
            assert isinstance(sent, Beam)
            if peak.power > best_power:
                best, best_power = (sent, peak), peak.power
            if [(beam.face, beam.number) for beam in (sent, peak.beam)] == chosen:
                chosen_power = peak.power
    if best is None or chosen_power is None:
        raise InputError(f"{truth.folder} has no reading of the trained pair. Scan again.")
    loss_db = float(to_db(best_power) - to_db(chosen_power))
    scored = Score(best[0], best[1].beam, best[1].snr_db, loss_db)
    return ScoreResult(
        loss_db=loss_db,
        success=scored.success,
        exact=scored.exact,
        best=BestPair.of(truth.ends, scored),
    )


def _training(run: Run) -> TrainResult:
    if run.header.kind != "train" or run.result is None:
        raise InputError(f"{run.folder} is not a finished training. Name one from `hil train`.")
    return run.typed(run.result, TrainResult)


def _check_same_bench(trained: Run, truth: Run) -> None:
    for node in NODES:
        ours, theirs = trained.ends[node], truth.ends[node]
        narrow, other = ours.codebook.stages[-1], theirs.codebook.stages[-1]
        if (
            ours.faces != theirs.faces
            or narrow.shape != other.shape
            or abs(narrow - other).max() > 1e-6
        ):
            raise InputError(
                f"{node} has other faces or narrow beams in {truth.folder} than in "
                f"{trained.folder}. Scan on the same bench."
            )
    tables = (*NODES, "sim", "calibration")
    changed = [t for t in tables if trained.header.bench.get(t) != truth.header.bench.get(t)]
    changed += ["backend"] * (trained.header.backend != truth.header.backend)
    if changed:
        text = f"The runs differ in {', '.join(changed)}, so the scan may not be this run's truth."
        warnings.warn(text, HilWarning, stacklevel=3)

"""A prober that answers from a run record."""

from collections.abc import Iterator, Sequence

import numpy as np

from hil.errors import InputError
from hil.records.reader import Run
from hil.training.prober import Prober
from hil.training.probes import Beam, CustomBeam, Measurement, Probe, Setting


class ReplayProber(Prober):
    """Gives the recorded readings for as long as it is asked for the recorded probes."""

    def __init__(self, run: Run) -> None:
        super().__init__(run.ends)
        self._run = run
        self._recorded = run.measurements()

    def check_spent(self) -> None:
        if next(self._recorded, None):
            raise self._strayed("stopped")

    def _measure_batch(self, probes: Sequence[Probe]) -> Iterator[Measurement]:
        for probe in probes:
            recorded = next(self._recorded, None)
            if recorded is None and self._run.status != "done":
                raise InputError(
                    f"The run in {self._run.folder} stopped after {self.slots} slots "
                    f"({self._run.status}), short of a result. See its readings with `hil report`."
                )
            if not (
                recorded
                and recorded.probe.sender == probe.sender
                and _same(recorded.probe.send, probe.send)
                and _same(recorded.probe.receive, probe.receive)
            ):
                raise self._strayed("asked for another probe")
            yield recorded

    def _strayed(self, how: str) -> InputError:
        release = self._run.header.versions.get("qupa-hil")
        return InputError(
            f"After {self.slots} slots the strategy {how}, unlike the one in {self._run.folder}. "
            f"Replay an unedited record with the strategy that made it (qupa-hil {release})."
        )


def _same(recorded: Setting, asked: Setting) -> bool:
    def same_beam(a: Beam | CustomBeam, b: Beam | CustomBeam) -> bool:
        if isinstance(a, Beam) or isinstance(b, Beam):
            return a == b
        return a.face == b.face and np.allclose(a.weights, b.weights)

    return len(recorded) == len(asked) and all(map(same_beam, recorded, asked))

"""One simulated training, with the truth about it."""

from typing import NamedTuple

from hil.training.probes import Outcome
from hil.training.score import Score


class Trial(NamedTuple):
    """The true directions are azimuth and elevation. They and `score` are None with no path.

    `step` is that of a measured file or a ray scene.
    """

    outcome: Outcome
    score: Score | None
    slots: int
    alice_true_deg: tuple[float, float] | None
    bob_true_deg: tuple[float, float] | None
    step: int | None = None

    @property
    def success(self) -> bool:
        return bool(self.outcome.linked and self.score and self.score.success)

    @property
    def exact(self) -> bool:
        return bool(self.outcome.linked and self.score and self.score.exact)

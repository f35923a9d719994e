"""A trained pair, set against the best one."""

import msgspec

from hil.training.probes import Beam

SUCCESS_LOSS_DB = 1.0
# Pairs that tie, as they do by symmetry, differ by rounding alone.
_TIE_DB = 1e-9


class Score(msgspec.Struct, frozen=True):
    best_alice: Beam
    best_bob: Beam
    best_snr_db: float
    loss_db: float

    @property
    def success(self) -> bool:
        return self.loss_db <= SUCCESS_LOSS_DB

    @property
    def exact(self) -> bool:
        return self.loss_db <= _TIE_DB

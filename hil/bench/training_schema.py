"""The [training] and [tracking] tables."""

from typing import Annotated

from msgspec import Meta, field

from hil.bench.section import CodeName, Options, Section
from hil.limits import MAX_TRACKING_STEPS


class TrainingSettings(Section, frozen=True, kw_only=True):
    strategy: CodeName = "adaptive"
    repeats: Annotated[int, Meta(ge=1, le=1000)] = 1
    max_slots: Annotated[int, Meta(ge=1, le=10_000)] | None = None
    line_of_sight: bool = False
    options: Options = field(default_factory=dict)


class TrackingSettings(Section, frozen=True, kw_only=True):
    interval_s: Annotated[float, Meta(gt=0, le=3600)] = 0.1
    steps: Annotated[int, Meta(ge=1, le=MAX_TRACKING_STEPS)] | None = None
    hysteresis_db: Annotated[float, Meta(ge=0, le=60)] = 1.0
    retrain_drop_db: Annotated[float, Meta(gt=0, le=300)] = 6.0
    retrain_interval_s: Annotated[float, Meta(gt=0, le=1e9)] = 5.0

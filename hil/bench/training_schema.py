"""The [training] and [tracking] tables."""

from typing import Annotated

from msgspec import Meta, field

from hil.bench.section import CodeName, Options, Section


class TrainingSettings(Section, frozen=True, kw_only=True):
    strategy: CodeName = "adaptive"
    repeats: Annotated[int, Meta(ge=1, le=1000)] = 1
    options: Options = field(default_factory=dict)


class TrackingSettings(Section, frozen=True, kw_only=True):
    interval_s: Annotated[float, Meta(gt=0, le=3600)] = 0.1

"""The [sim.measured] table: stored sweeps as the channel."""

from pathlib import Path
from typing import Annotated, Literal

from msgspec import Meta

from hil.bench.section import Section

Axis = Literal["step", "alice", "bob"]
Unit = Literal["linear", "db"]


class Measured(Section, frozen=True, kw_only=True):
    """`noise` is the floor that the values include, in their unit. Each value is the mean of
    `averages` samples. Both are estimated when absent.
    """

    file: Path
    variable: Annotated[str, Meta(min_length=1)] | None = None
    axes: tuple[Axis, ...] | None = None
    unit: Unit | None = None
    noise: Annotated[float, Meta(ge=-1e30, le=1e30)] | None = None
    averages: Annotated[int, Meta(ge=1, le=10**6)] | None = None
    step: Annotated[int, Meta(ge=0)] = 0

    def __post_init__(self) -> None:
        if self.axes is not None and len(set(self.axes)) < len(self.axes):
            raise ValueError('axes names one axis twice. Write it as ["step", "alice", "bob"]')
        if self.noise is not None and self.unit == "linear" and self.noise <= 0:
            raise ValueError('a linear noise must be above 0. For dB or dBm, set unit = "db"')

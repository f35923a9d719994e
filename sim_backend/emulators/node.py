"""One node's emulated devices, and what they do to signals on their way to and from the air."""

import math
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial

from msgspec.structs import replace

from hil.array.interface import Mode, Node
from hil.beams.geometry import Weights
from hil.bench.schema import Bench
from hil.drivers.parts import Part
from hil.sim_backend.emulators.ad936x import EmulatedRadio, Incident, pilot_amplitude
from hil.sim_backend.emulators.adar1000 import EmulatedAdar1000
from hil.sim_backend.emulators.board_rack import BoardRack
from hil.sim_backend.emulators.frontend import Frontend, Tone

# The two nodes' oscillators lie at opposite ends of what the bench file allows.
_ERROR_SIGNS = {"alice": 1, "bob": -1}


class EmulatedNode:
    """Stands in for the devices of `bench.node(node)`. `settings` names the stand-ins instead.

    `part` is what its boards hold, and `incident(chain)` what reaches an RF chain.
    """

    def __init__(
        self,
        stack: ExitStack,
        bench: Bench,
        node: Node,
        part: Part | None,
        carrier_hz: float,
        incident: Callable[[int], Incident],
    ) -> None:
        real, sign = bench.node(node), _ERROR_SIGNS[node]
        self._array = array = real.array
        self.frontend = Frontend(real.frontend, carrier_hz, sign * real.frontend.lo_ppm)
        self.radios: list[EmulatedRadio] = []
        self._chains: list[tuple[EmulatedRadio, int, float]] = []
        for each in real.radios:
            first = len(self._chains)
            radio = EmulatedRadio(
                partial(_on_port, incident, range(first, first + each.channels)),
                each.model,
                sign * real.frontend.radio_ppm,
                [bench.sim.seed, first, *node.encode()],
            )
            self.radios.append(stack.enter_context(radio))
            self._chains += [(radio, n, pilot_amplitude(each)) for n in range(each.channels)]
        radios = tuple(replace(r, uri=e.uri) for r, e in zip(real.radios, self.radios, strict=True))
        self.settings = replace(real, radios=radios)

        self.rack: BoardRack | None = None
        self.adar1000: EmulatedAdar1000 | None = None
        if real.adar1000:
            chips = EmulatedAdar1000(real.adar1000.faces, array.ny, array.nz)
            self.adar1000 = stack.enter_context(chips)
            self.settings = replace(self.settings, adar1000=replace(real.adar1000, uri=chips.uri))
        elif part:
            rack = BoardRack(
                node,
                part,
                real.wiring,
                faces=array.faces,
                shape=array.panel.shape,
                board_count=len(real.boards),
                baud=min(board.baud for board in real.boards),
                settling_us=max(board.settling_us for board in real.boards),
            )
            self.rack = stack.enter_context(rack)
            self.settings = replace(self.settings, boards=tuple(rack.settings))

    @property
    def rf_on(self) -> bool:
        """Whether a radio plays a tone, or any face is switched to send."""
        return any(radio.sending for radio in self.radios) or bool(self._responses("tx"))

    def chain_of(self, face: int) -> int:
        return face - 1 if len(self._chains) > 1 else 0

    def multipliers(self, mode: Mode) -> dict[int, Weights]:
        """What each face that is on does at RF. A face at full drive has norm 1."""
        scale = 1 / math.sqrt(self._array.panel.size)
        return {
            face: scale * self.frontend.rf_responses(mode, responses)
            for face, responses in self._responses(mode).items()
        }

    def tones(self, face: int) -> list[Tone]:
        """What feeds this face, at RF. A pilot at the bench's level has amplitude 1."""
        radio, channel, level = self._chains[self.chain_of(face)]
        return [self.frontend.to_rf(Tone(hz, a / level)) for hz, a in radio.emitted(channel)]

    def _responses(self, mode: Mode) -> dict[int, Weights]:
        if chips := self.adar1000:
            faces = range(1, self._array.faces + 1)
            return {n: chips.responses(n, mode) for n in faces if mode in chips.modes(n)}
        assert self.rack
        mode_now, responses = self.rack.responses()
        return responses if mode_now == mode else {}


def _on_port(incident: Callable[[int], Incident], chains: range, channel: int) -> Incident:
    """A second channel that the bench leaves unused has nothing cabled to it."""
    return incident(chains[channel]) if channel < len(chains) else Incident([], 0.0)

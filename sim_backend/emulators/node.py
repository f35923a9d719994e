"""One node's emulated devices, and what they do to signals on their way to and from the air."""

import dataclasses
import math
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial

import numpy as np
from msgspec.structs import replace

from hil.array.interface import NODES, Mode, Node
from hil.beams.geometry import Weights
from hil.bench.board_schema import BoardSettings
from hil.bench.mistakes_schema import NodeMistakes
from hil.bench.schema import Bench
from hil.drivers.parts import Part
from hil.errors import InputError
from hil.sim_backend.emulators.ad936x import NOISE_PER_BIN, EmulatedRadio, Incident, pilot_amplitude
from hil.sim_backend.emulators.adar1000 import EmulatedAdar1000
from hil.sim_backend.emulators.board_rack import BoardRack, lay_cables
from hil.sim_backend.emulators.frontend import Frontend, Tone

# The two nodes' oscillators lie at opposite ends of what the bench file allows.
_ERROR_SIGNS = {"alice": 1, "bob": -1}


class EmulatedNode:
    """Stands in for the devices of `bench.node(node)`. `settings` names the stand-ins instead.

    `part` is what its boards hold, and `incident(chain)` what reaches an RF chain. Faces are
    numbered by where they stand. The node has the mistakes that `[sim.mistakes]` gives it.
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
        self._mistakes: NodeMistakes = getattr(bench.sim.mistakes, node)
        self._wiring = wiring = self._mistakes.wiring or real.wiring
        wiring.check_fits(array.faces, array.panel.shape, node)
        if max(self._mistakes.stuck_faces + wiring.mirrored_faces, default=1) > array.faces:
            raise InputError(
                f"{node} has {array.faces} face(s). Name no other in stuck_faces or mirrored_faces."
            )
        self._standing = {wiring.cabled_face(face): face for face in range(1, array.faces + 1)}
        self.frontend = Frontend(real.frontend, carrier_hz, _lo_error_ppm(bench, node))
        self.radios: list[EmulatedRadio] = []
        self._chains: list[tuple[EmulatedRadio, int, float]] = []
        for each in real.radios:
            first = len(self._chains)
            radio = EmulatedRadio(
                partial(self._on_port, incident, range(first, first + each.channels)),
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
        # What is left of the true phase sign, once the part's description has had its say.
        self._conjugates = self._mistakes.direction == "lag"
        if real.adar1000:
            chips = EmulatedAdar1000(real.adar1000.faces, array.ny, array.nz)
            self.adar1000 = stack.enter_context(chips)
            self.settings = replace(self.settings, adar1000=replace(real.adar1000, uri=chips.uri))
            self._cables = np.array(lay_cables(wiring, array.faces, array.panel.shape, 1)).T
        elif part:
            if self._mistakes.direction and part.table is None:
                slope = part.degrees_per_volt and abs(part.degrees_per_volt)
                part = dataclasses.replace(part, lags=False, degrees_per_volt=slope)
            rack = BoardRack(
                node,
                part,
                wiring,
                faces=array.faces,
                shape=array.panel.shape,
                board_count=len(real.boards),
                baud=min(board.baud for board in real.boards),
                settling_us=max(board.settling_us for board in real.boards),
                stuck_faces=self._mistakes.stuck_faces,
            )
            self.rack = stack.enter_context(rack)
            self.settings = replace(self.settings, boards=tuple(rack.settings))
        if pair := self._mistakes.swapped_boards:
            self.settings = replace(self.settings, boards=_swap(self.settings.boards, pair, node))

    @property
    def rf_on(self) -> bool:
        """Whether a radio plays a tone, or any face is switched to send."""
        switched = bool((self.rack or self.adar1000) and self._responses("tx"))
        return switched or any(radio.sending for radio in self.radios)

    def chain_of(self, face: int) -> int:
        return self._wiring.cabled_face(face) - 1 if len(self._chains) > 1 else 0

    def multipliers(self, mode: Mode) -> dict[int, Weights]:
        """What each face that is on does at RF. A face at full drive has norm 1."""
        scale = 1 / math.sqrt(self._array.panel.size)
        faces = {
            self._standing[face]: scale
            * self.frontend.rf_responses(mode, each.conj() if self._conjugates else each)
            for face, each in self._responses(mode).items()
        }
        for face, *corners in self._wiring.swapped_elements:
            if face in faces:
                rows, columns = np.reshape(corners, (2, 2)).T - 1
                faces[face][rows, columns] = faces[face][rows[::-1], columns[::-1]]
        return {} if self._mistakes.unplugged else faces

    def tones(self, face: int) -> list[Tone]:
        """What feeds this face, at RF. A pilot at the bench's level has amplitude 1."""
        radio, channel, level = self._chains[self.chain_of(face)]
        return [self.frontend.to_rf(Tone(hz, a / level)) for hz, a in radio.emitted(channel)]

    def _responses(self, mode: Mode) -> dict[int, Weights]:
        """By the number on each face's cables."""
        if self.rack:
            mode_now, responses = self.rack.responses()
            return responses if mode_now == mode else {}
        if not (chips := self.adar1000):
            return {1: np.ones((1, 1), dtype=np.complex128)}
        channels = np.array([chips.responses(face, mode) for face in sorted(self._standing)])
        for face in self._mistakes.stuck_faces:
            channels[face - 1] = channels[face - 1] != 0
        elements = np.zeros_like(channels)
        _, channel, *place = self._cables
        elements[tuple(place)] = channels.ravel()[channel]
        return {n: each for n, each in enumerate(elements, 1) if mode in chips.modes(n)}

    def _on_port(
        self, incident: Callable[[int], Incident], chains: range, channel: int
    ) -> Incident:
        """A second channel that the bench leaves unused has nothing cabled to it."""
        if channel >= len(chains):
            return Incident([], 0.0)
        tones, density = incident(chains[channel])
        if (limit_db := self._mistakes.saturation_snr_db) is not None:
            drive = sum(abs(a) ** 2 for _, a in tones) / NOISE_PER_BIN / 10 ** (limit_db / 10)
            tones = [Tone(hz, a / math.sqrt(1 + drive)) for hz, a in tones]
        return Incident(tones, density)


def _lo_error_ppm(bench: Bench, node: Node) -> float:
    """Once either node's error is given, the tolerances no longer move the oscillators."""
    given = {each: getattr(bench.sim.mistakes, each).lo_error_ppm for each in NODES}
    if any(error is not None for error in given.values()):
        return given[node] or 0.0
    return _ERROR_SIGNS[node] * bench.node(node).frontend.lo_ppm


def _swap(
    boards: tuple[BoardSettings, ...], pair: tuple[int, int], node: Node
) -> tuple[BoardSettings, ...]:
    if max(pair) > len(boards):
        raise InputError(
            f"sim.mistakes.{node}.swapped_boards is {list(pair)}, and {node} has {len(boards)} "
            f"board(s). List more as [[{node}.boards]]."
        )
    other = {pair[0]: pair[1], pair[1]: pair[0]}
    return tuple(boards[other.get(n, n) - 1] for n in range(1, len(boards) + 1))

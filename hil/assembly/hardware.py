"""From a bench file's hardware tables to open devices."""

from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, suppress
from functools import partial
from typing import Any

from hil.array.interface import NODES, Capabilities, Node, PhasedArray
from hil.array.states import StateTable
from hil.assembly.carrier import carrier_hz
from hil.assembly.holding import HeldArray, take
from hil.assembly.plugins import construct, load_class
from hil.bench.schema import Bench, NodeSettings
from hil.drivers.adar1000 import Adar1000Beamformer
from hil.drivers.array import HardwareArray
from hil.drivers.boards.beamformer import SerialBeamformer
from hil.drivers.devices import Beamformer, FixedAntenna, Radio
from hil.drivers.frequency_plan import FrequencyPlan, plan_link
from hil.drivers.parts import Part, describe_part
from hil.drivers.radio.ad936x import Ad936xRadio
from hil.drivers.rewired import rewire
from hil.errors import DeviceError, InputError, attempt_all


def frequency_plans(bench: Bench) -> dict[Node, FrequencyPlan]:
    frontends = {node: bench.node(node).frontend for node in NODES}
    return plan_link(frontends, bench.pilot, carrier_hz(bench))


def check_hardware(bench: Bench) -> None:
    """Refuse, before any device is touched, what the file alone shows to be impossible."""
    for node in NODES:
        # A node on another host may keep its hardware in its own file.
        if bench.node(node).names_hardware or not bench.node(node).address:
            _check_node(bench, node)
    places = [place for node in NODES for place in _device_places(bench.node(node))]
    for place in places:
        if places.count(place) > 1:
            raise InputError(f"The bench names the device at {place[1]} twice. Name each once.")


def open_hardware(bench: Bench, node: Node, table: StateTable | None) -> PhasedArray:
    """Hold the node's devices, then open them."""
    _check_node(bench, node)
    with ExitStack() as holds:
        holds.enter_context(take(bench, node))
        array = rewire(_open(bench, node, table), bench.node(node), node)
        return HeldArray(array, holds.pop_all())


def _open(bench: Bench, node: Node, table: StateTable | None) -> PhasedArray:
    """Open every device at once. Each is silenced as it opens, even if another fails."""
    settings = bench.node(node)
    if _is_whole_array(settings, node):
        return _open_own_array(settings, node)
    open_beamformer, open_radios = device_openers(bench, node, table)
    with ThreadPoolExecutor(len(open_radios)) as pool:
        radios = [pool.submit(open_radio) for open_radio in open_radios]
        try:
            beamformer = open_beamformer()
        except BaseException:
            _close_opened(radios)
            raise
    if any(radio.exception() for radio in radios):
        _close_opened(radios)
        beamformer.close()
    chains = [
        (radio.result(), channel)
        for radio, each in zip(radios, settings.radios, strict=True)
        for channel in range(each.channels)
    ]
    return HardwareArray(_wanted(settings), beamformer, chains)


def device_openers(
    bench: Bench, node: Node, table: StateTable | None
) -> tuple[Callable[[], Beamformer], list[Callable[[], Radio]]]:
    settings, plan = bench.node(node), frequency_plans(bench)[node]
    cap_db = bench.safety.max_tx_gain_db
    return partial(_open_beamformer, settings, node, plan, table), [
        partial(Ad936xRadio, radio, plan, cap_db) for radio in settings.radios
    ]


def is_fixed_antenna(settings: NodeSettings) -> bool:
    """One element, with no device to steer it."""
    array = settings.array
    steered = settings.boards or settings.adar1000 or settings.driver
    return array.ny == array.nz == array.faces == 1 and not (steered or array.beams)


def names_part(settings: NodeSettings) -> bool:
    part = settings.part
    return bool(part.profile or part.profile_file or part.bits or part.layout or part.dac_volts)


def part_of(settings: NodeSettings, node: Node, table: StateTable | None) -> Part:
    array = settings.array
    if not (array.phase_bits or table or names_part(settings)):
        raise InputError(
            f"The bench does not say what {node}'s shifters are. "
            "Set array.phase_bits, or describe them in [part]."
        )
    return describe_part(
        settings.part,
        phase_bits=array.phase_bits or 1,
        attenuator_bits=array.attenuator_bits,
        attenuator_step_db=array.attenuator_step_db,
        state_table=table,
    )


def _check_node(bench: Bench, node: Node) -> None:
    settings = bench.node(node)
    array = settings.array
    if _is_whole_array(settings, node):
        if settings.radios or bench.safety.max_tx_gain_db:
            raise InputError(
                f"{node}.driver is a whole PhasedArray, so {node}.radios and safety.max_tx_gain_db "
                "would do nothing. Remove them, or subclass hil.drivers.Beamformer."
            )
        return
    if array.beams and not (settings.driver and settings.radios):
        raise InputError(
            f"{node} has fixed beams (array.beams), for which there is no built-in driver. Name "
            f"your own in {node}.driver, with [[{node}.radios]] if it only steers, or run with "
            "--backend sim."
        )
    if is_fixed_antenna(settings):
        if not settings.radios:
            raise InputError(
                f"{node} needs [[{node}.radios]]. "
                "Add one, or run with --backend sim or --backend emulated."
            )
    elif not (settings.radios and (settings.boards or settings.adar1000 or settings.driver)):
        raise InputError(
            f"{node} needs [[{node}.radios]], and one of [[{node}.boards]], [{node}.adar1000] and "
            f"{node}.driver. Add them, or run with --backend sim or --backend emulated."
        )
    channels = sum(radio.channels for radio in settings.radios)
    if channels != array.chains:
        raise InputError(
            f"{node}.radios have {channels} channel(s), and array.rf_chains calls for "
            f"{array.chains}. Give each face a channel, or set rf_chains = 1 for a face switch."
        )
    plan = frequency_plans(bench)[node]
    for radio in settings.radios:
        plan.check_radio(radio.model)
    if settings.adar1000:
        settings.adar1000.check_shape(array.ny, array.nz)
        if len(settings.adar1000.faces) != array.faces:
            raise InputError(
                f"{node}.adar1000 lists {len(settings.adar1000.faces)} face(s), and array.faces is "
                f"{array.faces}. Make them agree."
            )
    if settings.driver and settings.frontend.shifter_path != "rf":
        raise InputError(
            f"{node}.driver is given codewords as they act at RF. Leave out frontend.shifter_path."
        )


def _device_places(settings: NodeSettings) -> list[tuple[str, str]]:
    """Each device's host and port. Nodes on different hosts may use the same port's name."""
    host = (settings.address or "tcp://127.0.0.1:").rpartition(":")[0]
    ports = [radio.uri for radio in settings.radios] + [board.port for board in settings.boards]
    return [(host, port) for port in ports]


def _wanted(settings: NodeSettings) -> Capabilities:
    array = settings.array
    return Capabilities(ny=array.ny, nz=array.nz, faces=array.faces, rf_chains=array.chains)


def _own_class(settings: NodeSettings, node: Node) -> type[Any]:
    return load_class(settings.driver or "", f"{node}.driver", PhasedArray, Beamformer)


def _is_whole_array(settings: NodeSettings, node: Node) -> bool:
    return bool(settings.driver) and issubclass(_own_class(settings, node), PhasedArray)


def _own_device(settings: NodeSettings, node: Node) -> Any:
    own = _own_class(settings, node)
    return construct(own, f"{node}.driver", node, _wanted(settings), **settings.options)


def _open_own_array(settings: NodeSettings, node: Node) -> PhasedArray:
    array: PhasedArray = _own_device(settings, node)
    array.silence()
    for key in ("ny", "nz", "faces", "rf_chains"):
        has, wanted = getattr(array.capabilities, key), getattr(_wanted(settings), key)
        if has != wanted:
            array.close()
            raise InputError(f"{node}.driver has {key} = {has}. Set array.{key} to match.")
    return array


def _open_beamformer(
    settings: NodeSettings, node: Node, plan: FrequencyPlan, table: StateTable | None
) -> Beamformer:
    array = settings.array
    if settings.driver:
        beamformer: Beamformer = _own_device(settings, node)
        beamformer.off()
        return beamformer
    if is_fixed_antenna(settings):
        return FixedAntenna()
    if settings.adar1000:
        return Adar1000Beamformer(node, settings.adar1000, array.ny, array.nz, plan.phase_factors)
    return SerialBeamformer(
        node,
        settings.boards,
        part_of(settings, node, table),
        settings.wiring,
        faces=array.faces,
        shape=(array.nz, array.ny),
        phase_factors=plan.phase_factors,
        amplitude_usable=plan.amplitude_control and array.amplitude_control,
    )


def _close_opened(radios: list[Future[Radio]]) -> None:
    with suppress(DeviceError):  # the failure to open is the news
        attempt_all(radio.result().close for radio in radios if not radio.exception())

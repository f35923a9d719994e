"""Checking a bench piece by piece, from the libraries up to the pilot."""

from collections.abc import Callable, Iterator
from contextlib import closing
from functools import partial
from importlib import metadata
from typing import Literal

import msgspec

from hil.array.interface import NODES, Node, peer_of
from hil.assembly import hardware
from hil.assembly.carrier import carrier_hz
from hil.assembly.codebooks import build_codebooks
from hil.assembly.plugins import load_strategy
from hil.assembly.session import Session, open_session
from hil.assembly.simulation import Simulation
from hil.bench.schema import Backend, Bench
from hil.bench.training_schema import TrainingSettings
from hil.calibration.apply import load_calibration
from hil.drivers.devices import Beamformer, Radio
from hil.drivers.radio.libiio import library_versions, load_libraries
from hil.errors import DeviceError, HilError, NoLinkError
from hil.link.client import NodeClient
from hil.link.controller import release
from hil.link.server import is_loopback, is_taken
from hil.training.adaptive.strategy import adaptive
from hil.training.detection import peaks
from hil.training.probes import Beam, Probe

_LIBRARIES = ("numpy", "scipy", "matplotlib", "pyzmq", "pyserial", "msgspec")
_EXTRAS = ("scikit-rf", "sigmf", "distributed")


class Finding(msgspec.Struct, frozen=True):
    """A "note" is something missing that this bench does not need."""

    name: str
    status: Literal["ok", "note", "failed"]
    detail: str
    exit_status: int = 0


def examine(bench: Bench, backend: Backend | None = None) -> Iterator[Finding]:
    """Findings as they are made. The pilot is sent only once all else is in order."""
    backend = backend or bench.default_backend
    sound = True
    for finding in _parts(bench, backend):
        sound &= finding.status != "failed"
        yield finding
    if not sound:
        yield Finding("pilot", "note", "not tried. Mend the failures above first.")
        return
    try:
        with open_session(bench, backend) as session:
            yield Finding("handshake", "ok", "both nodes agree with this bench file")
            yield _check("pilot", partial(_pilot, session))
    except HilError as error:
        yield Finding("handshake", "failed", str(error), error.exit_status)


def _check(name: str, test: Callable[[], str], needed: bool = True) -> Finding:
    try:
        return Finding(name, "ok", test())
    except HilError as error:
        if needed:
            return Finding(name, "failed", str(error), error.exit_status)
        return Finding(name, "note", f"{error} This bench does not need it.")


def _parts(bench: Bench, backend: Backend) -> Iterator[Finding]:
    yield _check("libraries", lambda: ", ".join(map(_version, _LIBRARIES)))
    for name in _EXTRAS:
        yield _check(name, partial(_version, name), needed=False)
    radios_here = any(bench.node(node).radios and _is_here(bench, node) for node in NODES)
    needs_libiio = backend == "emulated" or (backend == "hardware" and radios_here)
    yield _check("libiio", _libiio, needs_libiio)
    files = _check("bench", partial(_files, bench, backend))
    yield files
    if files.status == "failed":
        return
    for node in NODES:
        settings = bench.node(node)
        if backend == "hardware" and settings.radios:
            yield Finding(f"{node}'s frequencies", "ok", _frequencies(bench, node))
        if backend == bench.default_backend and settings.address:
            yield _check(f"{node}'s node", partial(_greet, bench, node, settings.address))
        # Opening a device silences it, so those of a running node are left to that node.
        running = settings.address and (not _is_here(bench, node) or is_taken(settings.address))
        if backend == "hardware" and settings.radios and not running:
            table = load_calibration(bench, node, carrier_hz(bench)).table
            beamformer, radios = hardware.device_openers(bench, node, table)
            for number, radio in enumerate(radios, 1):
                yield _check(f"{node}'s radio {number}", partial(_identify, radio))
            yield _check(f"{node}'s beamformer", partial(_identify, beamformer))


def _is_here(bench: Bench, node: Node) -> bool:
    address = bench.node(node).address
    return address is None or is_loopback(address)


def _version(name: str) -> str:
    try:
        return f"{name} {metadata.version(name)}"
    except metadata.PackageNotFoundError:
        raise DeviceError(f"{name} is not installed. Run pip install {name}.") from None


def _libiio() -> str:
    load_libraries()
    return library_versions()


def _files(bench: Bench, backend: Backend) -> str:
    load_strategy(bench.training.strategy)
    if backend == "hardware":
        hardware.check_hardware(bench)
        build_codebooks(bench)
        for node in NODES:
            load_calibration(bench, node, carrier_hz(bench))
    else:
        Simulation(bench)
    return f"{backend} backend, {bench.training.strategy} strategy; every file that it names opens"


def _frequencies(bench: Bench, node: Node) -> str:
    plan = hardware.frequency_plans(bench)[node]
    return (
        f"carrier {plan.carrier_hz / 1e9:.10g} GHz, IF {plan.if_hz / 1e9:.10g} GHz; "
        f"the external LO must be at {plan.lo_hz / 1e9:.10g} GHz"
    )


def _greet(bench: Bench, node: Node, address: str) -> str:
    client = NodeClient(node, address, bench.link)
    try:
        welcome = client.hello()
    finally:
        release([client])
    devices = _listed(welcome.capabilities.devices) or "no devices"
    return f"qupa-hil {welcome.release} at {address}, with {devices}"


def _identify(open_device: Callable[[], Radio | Beamformer]) -> str:
    with closing(open_device()) as device:
        return _listed(device.devices)


def _listed(devices: dict[str, str]) -> str:
    return "; ".join(f"{name}: {identity}" for name, identity in devices.items())


def _pilot(session: Session) -> str:
    prober = session.prober
    for node, end in prober.ends.items():
        for face in end.faces:
            if prober.listen(node, Beam(face, 0, 1)).is_pilot(looks=8):
                raise DeviceError(
                    f"{node} hears a tone on face {face} while both nodes are silent. Find the "
                    "spur or the other transmitter, or move the pilot with pilot.offset_hz."
                )
    outcome = adaptive(prober, TrainingSettings())
    beams = {"alice": outcome.alice, "bob": outcome.bob}
    heard = []
    for node in NODES:
        sender = peer_of(node)
        (peak,) = peaks(prober.measure([Probe(sender, (beams[sender],), (beams[node],))]))
        if not peak.is_pilot(looks=1):
            raise NoLinkError(
                f"{node} does not hear {sender}'s pilot. Check the LOs and sidebands, the cables, "
                "tx_gain_db and the path; an array forms no beam until `hil calibrate` has run."
            )
        heard.append(f"{node} hears {sender} at {peak.snr_db:.1f} dB SNR")
    return ", and ".join(heard)

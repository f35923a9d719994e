"""Holding a bench's devices, so that no second command on this host touches them."""

import os
import re
import socket
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager

from hil.array.interface import Capabilities, Node, PhasedArray, Reading, peer_of
from hil.beams.geometry import Weights
from hil.bench.schema import Bench, NodeSettings
from hil.errors import InputError
from hil.files.holds import Hold
from hil.link.table import RemoteTable

_IIOD_PORT = 30431
# The options of a user's driver that say which device it opens.
_TELLING = re.compile(
    r"(^|_)(port|com|tty|uri|url|host|hostname|ip|address|addr|serial|sn|device|dev|resource|"
    r"id|index|channel)s?(_|$)"
)

_reserved: dict[Node, ExitStack] = {}


def check_emulator(bench: Bench) -> None:
    """The ports in a file of `hil emulate` may be anyone's once it has ended."""
    if bench.positioner.address:
        RemoteTable(bench.positioner.address).check()


def hold_devices(bench: Bench, nodes: Sequence[Node], holder: str = "") -> ExitStack:
    """Hold all the devices of these nodes or none, until the result is closed."""
    check_emulator(bench)
    with ExitStack() as stack:
        for key, name in sorted(device_keys(bench, nodes).items()):
            stack.enter_context(closing(Hold(key, name, holder)))
        return stack.pop_all()


@contextmanager
def reserve(bench: Bench, node: Node, holder: str = "") -> Iterator[None]:
    """Hold a node's devices from now, for this process's next `take`."""
    with hold_devices(bench, [node], holder) as _reserved[node]:
        try:
            yield
        finally:
            _reserved.pop(node, None)


def take(bench: Bench, node: Node) -> ExitStack:
    return _reserved.pop(node, None) or hold_devices(bench, [node])


def device_keys(bench: Bench, nodes: Sequence[Node]) -> dict[str, str]:
    """Each device's name for people, by keys that are alike however the bench spells it."""
    names: dict[str, str] = {}
    for node in nodes:
        for key, name in _built_in(bench.node(node), node):
            if key in names:
                raise InputError(f"{names[key]} and {name} are one device. Name each once.")
            names[key] = name
    for node in nodes:
        settings, peer = bench.node(node), peer_of(node)
        # What the two nodes have in common, such as a vendor's server, cannot tell them apart.
        shared = _own_keys(bench.node(peer), peer)
        for key in _own_keys(settings, node):
            name = f"{node}'s {(settings.driver or '').rpartition(':')[2]}"
            names.setdefault(f"{key} of {node}" if key in shared else key, name)
    return names


def _built_in(settings: NodeSettings, node: Node) -> Iterator[tuple[str, str]]:
    for radio in settings.radios:
        for place in _uri_places(radio.uri):
            key = place if place.startswith("port ") else f"radio {place}"
            yield key, f"{node}'s radio at {radio.uri}"
    for board in settings.boards:
        yield _port_key(board.port), f"{node}'s board at {board.port}"
    if chips := settings.adar1000:
        for place in _uri_places(chips.uri):
            for label in (label for face in chips.faces for label in face.chips):
                yield f"chip {label.lower()} {place}", f"{node}'s ADAR1000 {label} at {chips.uri}"


def _own_keys(settings: NodeSettings, node: Node) -> list[str]:
    if not settings.driver:
        return []
    file, _, name = settings.driver.rpartition(":")
    options = {key: _option_place(str(value)) for key, value in sorted(settings.options.items())}
    telling = {key: place for key, place in options.items() if _TELLING.search(key.lower())}
    if not telling:  # all that can be known is that the same bench runs twice
        source = os.path.realpath(file) if file.endswith(".py") else file
        return [f"{source}:{name} of {node} {options}"]
    ports = [place for place in telling.values() if place.startswith("port ")]
    return [f"{name} {telling}", *ports]


def _option_place(text: str) -> str:
    if re.fullmatch(r"ip:.+|usb:\d+\.\d+(\.\d+)?", text):
        return min(_uri_places(text))
    is_path = text.isprintable() and ("/" in text or os.path.islink(text))  # noqa: PTH114
    if (is_path and "://" not in text) or re.fullmatch(r"(?i)(\\\\\.\\)?com\d+", text):
        return _port_key(text)
    return text.lower().replace("localhost", "127.0.0.1")


def _port_key(port: str) -> str:
    if sys.platform == "win32":
        return "port " + port.upper().removeprefix("\\\\.\\")
    return f"port {os.path.realpath(port)}"


def _uri_places(uri: str) -> set[str]:
    """A name may stand for several addresses."""
    scheme, _, rest = uri.partition(":")
    if scheme == "usb":  # the third number only picks one of the device's interfaces
        return {f"usb {[int(number) for number in rest.split('.')[:2]]}"}
    if scheme == "serial":
        return {_port_key(rest.partition(",")[0])}
    if scheme == "local":
        return {f"127.0.0.1 {_IIOD_PORT}"}
    found = re.fullmatch(r"\[(.+)\](?::(\d+))?|([^:]+):(\d+)", rest)
    host, port = (found[1] or found[3], found[2] or found[4]) if found else (rest, None)
    try:
        addresses = {str(info[4][0]) for info in socket.getaddrinfo(host, None)}
    except (OSError, UnicodeError):
        addresses = {host.lower().rstrip(".")}
    return {f"{each.removeprefix('::ffff:')} {int(port or _IIOD_PORT)}" for each in addresses}


class HeldArray(PhasedArray):
    """An array that frees its devices for others as it closes."""

    def __init__(self, array: PhasedArray, holds: ExitStack) -> None:
        self._array, self._holds = array, holds

    @property
    def capabilities(self) -> Capabilities:
        return self._array.capabilities

    def transmit(self, beams: Mapping[int, Weights]) -> dict[int, Weights]:
        return self._array.transmit(beams)

    def receive(self, beams: Mapping[int, Weights]) -> dict[int, Reading]:
        return self._array.receive(beams)

    def silence(self) -> None:
        self._array.silence()

    def check(self) -> None:
        self._array.check()

    def preload(self, codewords: Sequence[Weights]) -> None:
        self._array.preload(codewords)

    def close(self) -> None:
        with self._holds:
            self._array.close()

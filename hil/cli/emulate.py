"""hil emulate."""

import socket
from contextlib import ExitStack
from pathlib import Path
from typing import Annotated

from cyclopts import Parameter
from msgspec.structs import replace

from hil.assembly.carrier import carrier_hz
from hil.assembly.emulation import emulate as start_devices
from hil.assembly.local_nodes import stop_on_signals
from hil.bench.load import load_bench
from hil.bench.save import bench_text
from hil.bench.schema import PositionerSettings
from hil.cli.options import BenchFile, Json, Overrides, parse_overrides
from hil.cli.output import Output
from hil.errors import InputError
from hil.files.text import read_text, write_bytes
from hil.link.table import TableServer
from hil.sim_backend.channel import Channel

_HEADING = "# Written by `hil emulate`. These devices exist only while it runs.\n"


def emulate(
    bench: BenchFile = None,
    /,
    *,
    write: Annotated[Path, Parameter(help="Where to write the devices' bench file.")],
    overrides: Overrides = (),
    json: Json = False,
) -> Output:
    loaded = load_bench(bench, parse_overrides(overrides))
    if write.exists() and not _HEADING.startswith(read_text(write, "bench file")[: len(_HEADING)]):
        raise InputError(
            f"{write} exists, and `hil emulate` did not write it. Choose another name."
        )
    stop = stop_on_signals()
    with start_devices(loaded, Channel(loaded, carrier_hz(loaded))) as (rig, wired):
        table = TableServer(rig)
        alice_address, bob_address = _free_addresses(2)
        wired = replace(
            wired,
            alice=replace(wired.alice, address=alice_address),
            bob=replace(wired.bob, address=bob_address),
            positioner=PositionerSettings(address=table.address),
        )
        write_bytes(write, (_HEADING + bench_text(wired)).encode())
        print(
            f"The devices are ready, and {write} names them. In other terminals, run\n"
            "`hil node alice`, `hil node bob` and `hil train`, each with that file. Ctrl-C stops."
        )
        table.serve(stop)
    return Output({"bench": str(write)}, "The devices have stopped.")


def _free_addresses(count: int) -> list[str]:
    with ExitStack() as stack:
        sockets = [
            stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)
        ]
        return [f"tcp://127.0.0.1:{each.getsockname()[1]}" for each in sockets]

"""Which other program has a serial port open, where the operating system tells."""

import os
from contextlib import suppress
from pathlib import Path


def other_user(port: str) -> str:
    """Its name and process id, or nothing. Linux shows only one's own user's programs."""
    device = os.path.realpath(port)
    for process in Path("/proc").glob("[0-9]*"):
        with suppress(OSError):
            files = {os.path.realpath(link) for link in (process / "fd").iterdir()}
            # One that has ptmx open is the far end of a pseudo-terminal, such as an emulator.
            serves = any(file.endswith("/ptmx") for file in files)
            if device in files and not serves and int(process.name) != os.getpid():
                return f"{(process / 'comm').read_text().strip()}, process {process.name}"
    return ""

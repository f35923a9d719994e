"""Knowing, cheaply, whether a file still holds what a cache was made from."""

import time
import zlib
from functools import lru_cache
from pathlib import Path

# Two writes this close together may leave a file with the same times.
_TICK_S = 0.05


def stamp(path: Path) -> object:
    """Equal for as long as the contents are. None for a file that cannot be read."""
    try:
        status = path.stat()
        if not path.is_file() or status.st_size > 2**20:  # reading such a file outlasts a tick
            return status.st_ino, status.st_mtime_ns, status.st_ctime_ns, status.st_size
        settled = time.time() - max(status.st_ctime, status.st_mtime) > _TICK_S
        checksum = _checksum if settled else _checksum.__wrapped__
        return status.st_size, checksum(path, status.st_ino, status.st_mtime_ns, status.st_ctime_ns)
    except (OSError, ValueError):
        return None  # reading it will say why


@lru_cache(maxsize=16)
def _checksum(path: Path, *_: int) -> int:
    return zlib.crc32(path.read_bytes())

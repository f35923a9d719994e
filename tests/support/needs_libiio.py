"""For tests that run the real libiio."""

import os

import pytest

from hil.drivers.radio.libiio import load_libraries
from hil.errors import DeviceError


def require_libiio():
    """Skip without libiio, except in CI, where a skip would hide that nothing was tested."""
    try:
        return load_libraries()
    except DeviceError as error:
        reason = f"needs the Debian package libiio0. {error}"
    if os.environ.get("CI"):
        pytest.fail(reason)
    pytest.skip(reason)

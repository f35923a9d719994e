import subprocess
import sys

import pytest

# With no C library to find, ctypes loads the interpreter itself, which lacks libiio's symbols.
WITHOUT_LIBIIO = "import ctypes.util; ctypes.util.find_library = lambda name: None"
VERSION_1 = "import sys, types; sys.modules['iio'] = types.SimpleNamespace(version=(1, 0, ''))"
LOAD = """
import hil.drivers.adar1000, hil.drivers.radio.ad936x
from hil.drivers.radio.libiio import load_libraries
from hil.errors import DeviceError
try:
    load_libraries()
except DeviceError as error:
    print(error)
"""


@pytest.mark.parametrize(
    ("breakage", "cause"), [(WITHOUT_LIBIIO, "libiio missing"), (VERSION_1, "1.x is not supported")]
)
def test_a_missing_or_mismatched_library_is_diagnosed(breakage, cause):
    message = subprocess.check_output([sys.executable, "-c", breakage + LOAD], text=True)
    for words in (cause, "pylibiio 0.", "apt install libiio0"):
        assert words in message

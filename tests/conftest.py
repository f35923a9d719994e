import os
import tempfile
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parent.parent


def pytest_configure(config):
    """One codebook cache for the whole run, apart from the user's. Workers inherit it."""
    for name in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"):
        os.environ.setdefault(name, "1")
    if not hasattr(config, "workerinput"):
        cache = tempfile.TemporaryDirectory()
        config.add_cleanup(cache.cleanup)
        os.environ["MPLCONFIGDIR"] = os.environ["XDG_CACHE_HOME"] = cache.name


def pytest_addoption(parser):
    parser.addoption(
        "--bench",
        type=lambda text: Path(text).resolve(),
        help="Also run the PhasedArray contract on this bench file's hardware. It transmits.",
    )


@pytest.fixture(scope="session")
def shared_data():
    path = ROOT.parent / "shared" / "data"
    if not path.is_dir():
        pytest.skip("the measured and ray-traced files in ../shared/data are absent")
    return path


@pytest.fixture(autouse=True)
def _work_in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

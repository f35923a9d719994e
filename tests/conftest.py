from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parent.parent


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

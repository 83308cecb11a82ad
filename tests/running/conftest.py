import pytest
from support import TE, decays, save


@pytest.fixture
def arguments(tmp_path):
    """Those of a command that fits 600 voxels in 12 chunks."""
    scan = save(tmp_path / "scan.nii", decays(600)[0].reshape(10, 10, 6, -1), {"EchoTime": TE.tolist()})
    options = ("--models", "mono", "--no-report", "--chunk-size", 50, "--workers", 1)
    return ("fit", scan, *options, "--out", tmp_path / "out")

"""The temporary folders of converted scans."""

import os
import subprocess
import sys

from support import TE, save, small_scan

import fitting
from fitting.io.scan.scratch import scratch_folder

KILLED = """
import os
from fitting.io.scan.scratch import scratch_folder
with scratch_folder() as folder:
    (folder / "1.dcm").write_text("a patient's")
    os._exit(9)
"""


def test_the_next_run_removes_what_a_killed_one_left_and_nothing_else(tmp_path, monkeypatch):
    (temporary := tmp_path / "temporary").mkdir()
    monkeypatch.setattr("tempfile.tempdir", str(temporary))
    subprocess.run([sys.executable, "-c", KILLED], env=os.environ | {"TMPDIR": str(temporary)}, check=False)
    assert len(list(temporary.rglob("*.dcm"))) == 1
    (users := temporary / "jaxtemper-analysis").mkdir()
    with scratch_folder() as in_use:
        fitting.read(save(tmp_path / "gre.nii", small_scan()[0]), te=TE)
        assert {path for path in temporary.iterdir() if path.is_dir()} == {in_use, users}
    assert list(temporary.iterdir()) == [users]

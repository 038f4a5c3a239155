"""Every script of docs/studies runs, with a few repeats. Without R, some go only as far as that."""

import os
import re
import subprocess
import sys

import pytest
from support import ROOT

SCRIPTS = sorted((ROOT / "docs" / "studies").glob("*.py"))
RUNNABLE = [path for path in SCRIPTS if '__name__ == "__main__"' in path.read_text("utf-8")]


@pytest.mark.slow
@pytest.mark.parametrize("script", RUNNABLE, ids=lambda path: path.stem)
def test_a_smoke_run(script, tmp_path):
    for extra in ("KDEpy", "ppi_py"):
        if extra in script.read_text("utf-8"):
            pytest.importorskip(extra)
    arguments = ["record", tmp_path / "results"] if script.stem == "unchanged" else []
    settings = dict.fromkeys(["PANDAS_CAM_SMOKE", "PANDAS_CAM_RUNS"], str(tmp_path))
    # A peer would spend most of the run on compiling.
    settings["NUMBA_DISABLE_JIT"] = "1"
    command = [sys.executable, script, *arguments]
    ran = subprocess.run(command, env=os.environ | settings, capture_output=True, text=True)
    if re.search(r"Export \w+\.csv|No such file.*\.csv", ran.stderr):
        pytest.skip("its data are not distributed")
    assert not ran.returncode or ran.stderr.endswith("needs R.\n"), ran.stderr


def test_every_other_script_serves_a_study_and_none_imports_the_tests():
    text = "".join(path.read_text("utf-8") for path in SCRIPTS)
    imported = set(re.findall(r"(?m)^(?:from|import) (\w+)", text))
    assert {path.stem for path in SCRIPTS if path not in RUNNABLE} <= imported
    assert not imported & {path.stem for path in (ROOT / "tests").glob("*.py")}

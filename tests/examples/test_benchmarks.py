"""The benchmark runs, and its rivals agree with tdjax. Speed is never asserted."""

import shutil
import subprocess
import sys

import pytest
from helpers import ROOT


@pytest.mark.skipif(
    sys.platform != "linux" or not shutil.which("gcc"), reason="the benchmark needs Linux and gcc"
)
def test_every_section_runs_and_the_outputs_agree():
    command = [sys.executable, ROOT / "benchmarks/run.py", "--quick"]
    finished = subprocess.run(command, capture_output=True, text=True)
    assert finished.returncode == 0, finished.stderr
    assert finished.stdout.count("\n## ") == 16
    assert finished.stdout.endswith("All outputs agree.\n")

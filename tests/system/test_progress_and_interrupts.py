"""The progress bar and Ctrl-C, in a real Jupyter kernel and a real terminal."""

import contextlib
import os
import re
import subprocess
import sys

import pytest
from jupyter_client.manager import run_kernel

ENDLESS = "import tdjax as td; td.sweep(td.LSTD, {'lam': [0]}, td.RandomWalk(), steps=10**12)"
TIME_LEFT = re.compile(r"<\d+:\d\d.* updates/s")


def test_a_sweep_in_jupyter_shows_the_time_left_and_can_be_interrupted():
    with run_kernel() as client:
        request = client.execute(ENDLESS)
        while not TIME_LEFT.search(str(client.get_iopub_msg(timeout=120)["content"])):
            pass
        client.parent.interrupt_kernel()
        while (reply := client.get_shell_msg(timeout=60))["parent_header"]["msg_id"] != request:
            pass
        assert reply["content"]["ename"] == "KeyboardInterrupt"
        again = client.execute(ENDLESS.replace("10**12", "100"), reply=True, timeout=120)
        assert again["content"]["status"] == "ok"


def test_an_interrupt_that_python_drops_still_stops_a_sweep():
    code = """
import tdjax as td
class Doomed:
    def __del__(self):
        raise KeyboardInterrupt
pending = [Doomed()]
def make(lam):
    pending.clear()
    return td.LSTD(lam)
import signal; signal.signal(signal.SIGINT, signal.default_int_handler)
td.sweep(make, {"lam": [0]}, td.RandomWalk(), steps=10**12)
"""
    finished = subprocess.run([sys.executable, "-c", code], capture_output=True, timeout=120)
    assert finished.stderr.endswith(b"KeyboardInterrupt\n")


def test_a_sweep_keeps_quiet_in_a_pipe():
    code = "import ipykernel; " + ENDLESS.replace("10**12", "10**6")
    finished = subprocess.run([sys.executable, "-c", code], capture_output=True, check=True)
    assert finished.stdout == finished.stderr == b""


@pytest.mark.skipif(sys.platform == "win32", reason="it needs a pseudo-terminal")
def test_a_sweep_in_a_terminal_shows_the_time_left():
    import termios

    screen, terminal = os.openpty()
    termios.tcsetwinsize(terminal, (24, 100))
    process, shown = subprocess.Popen([sys.executable, "-c", ENDLESS], stderr=terminal), ""
    os.close(terminal)
    with contextlib.suppress(OSError), open(screen, "rb", buffering=0) as reader:
        for _ in range(100):
            shown += reader.read(4096).decode(errors="replace")
            if TIME_LEFT.search(shown):
                break
    process.kill()
    process.wait()
    assert TIME_LEFT.search(shown), shown

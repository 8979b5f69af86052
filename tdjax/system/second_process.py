"""A second Python for one call, since threads cannot share the work that holds Python's lock."""

import contextlib
import pickle
import subprocess
import sys
from collections.abc import Callable, Iterator, Sequence

# From a function and its arguments, to a function that waits for the bytes that they give.
Begin = Callable[..., Callable[[], bytes | memoryview]]

_PROGRAM = """
import gc, importlib, os, pickle, sys
gc.disable()
sys.path[:], modules = pickle.load(sys.stdin.buffer)
list(map(importlib.import_module, modules))
function, arguments = pickle.load(sys.stdin.buffer)
pickle.dump(bytes(function(*arguments)), sys.stdout.buffer)
sys.stdout.flush()
os._exit(0)
"""


def in_this_process(
    function: Callable[..., bytes | memoryview], *arguments: object
) -> Callable[[], bytes | memoryview]:
    result = function(*arguments)
    return lambda: result


@contextlib.contextmanager
def second_process(modules: Sequence[str]) -> Iterator[Begin]:
    """Start a process that imports some modules, and then waits for its call.

    The call must have no side effects. If it fails there it is made again here, where its error
    can be seen. The process does not hear Ctrl-C, and ends as soon as this one does.
    """
    try:
        process = subprocess.Popen(
            [sys.executable, "-P", "-c", _PROGRAM],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            start_new_session=True,
        )
    except (OSError, TypeError):  # An embedded Python has no executable.
        process = None
    if not (process and (pipe := process.stdin)):
        yield in_this_process
        return

    def send(message: object) -> None:
        with contextlib.suppress(OSError):
            pickle.dump(message, pipe, pickle.HIGHEST_PROTOCOL)
            pipe.flush()

    def begin(function: Callable[..., bytes], *arguments: object) -> Callable[[], bytes]:
        def result() -> bytes:
            with contextlib.suppress(Exception):
                return pickle.loads(process.communicate()[0])
            return function(*arguments)

        send((function, arguments))
        return result

    try:
        send((sys.path, modules))
        yield begin
    finally:
        process.kill()
        with contextlib.suppress(OSError), process:  # This closes the pipes.
            pass

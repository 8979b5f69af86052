"""A digest of Python code follows everything that the code reads, and nothing else."""

import functools
import re
import subprocess
import sys
import types

import numpy as np
import pytest

from tdjax.tracing.digest import object_digest, tree_digest

SOURCE = """
import functools, numpy as np
SCALE, TABLE = {scale}, np.arange(9000.0)
TABLE[4321] = {entry}
def helper(x, shift={default}): return x {operator} shift + settings.offset
class Model:
    __slots__ = ("size",)
    def __init__(self, size): self.size = size
    def apply(self, x): return self.size * helper(x) * {method}
def closing(factor): return lambda x: factor * SCALE * TABLE[x] * model.apply(x)
model = Model({field})
function = functools.partial(closing({closed}), {bound})
unread = {unread}
"""
USUAL = dict.fromkeys({*re.findall(r"{(\w+)}", SOURCE), "offset"} - {"operator"}, 1)


def digest_of(**changes):
    given = USUAL | {"operator": "+"} | changes
    settings = types.ModuleType("settings")
    settings.offset = given["offset"]
    names = {"__name__": "__main__", "settings": settings}
    exec(SOURCE.format(**given), names)
    return object_digest(names["function"])


@pytest.mark.parametrize(
    "change", [*({name: 2} for name in sorted(USUAL)), {"operator": "-"}], ids=str
)
def test_whatever_the_code_reads_changes_its_digest(change):
    assert (digest_of(**change) == digest_of()) == ("unread" in change)


def test_which_object_is_repeated_matters():
    first, second = [1], [2]
    assert object_digest([first, second, first]) != object_digest([first, second, second])


def test_a_digest_is_the_same_in_another_process():
    value = "functools.partial(np.add, {'a', 'b', 'c'}, where=np.arange(3))"
    code = "import functools, numpy as np; from tdjax.tracing.digest import object_digest as f\n"
    found = subprocess.check_output([sys.executable, "-c", f"{code}print(f({value}))"], text=True)
    assert found.strip() == object_digest(eval(value, {"functools": functools, "np": np}))


def test_every_entry_and_the_shape_of_a_large_array_count():
    array = np.zeros((300, 100))
    changed = np.where(np.arange(30_000).reshape(300, 100) == 12_345, 1e-300, array)
    others = [changed, array.reshape(100, 300), array.astype(np.int64)]
    assert tree_digest(array) == tree_digest(np.asfortranarray(array))
    assert len({*map(tree_digest, [array, *others])}) == 4

"""The command's cache is private to its user, and mends itself."""

import atexit
import os
import resource
from pathlib import Path

import jax
import numpy as np
import pytest
from jax.experimental.compilation_cache.compilation_cache import reset_cache

from tdjax.cli.compile_cache import keep_compiled_programs

FLAGS = {
    "jax_compilation_cache_dir": str,
    "jax_compilation_cache_max_size": int,
    "jax_persistent_cache_min_compile_time_secs": float,
    "jax_enable_compilation_cache": lambda text: text != "0",
}


@pytest.fixture
def folder(tmp_path):
    return tmp_path / "cache/tdjax"


@pytest.fixture
def command(folder, monkeypatch):
    """What a command does to the cache from its start to its exit. It returns whether it hit."""
    before = {name: jax.config.values[name] for name in FLAGS}

    def run(number=3, **variables):
        at_exit, events = [], []

        def listen(event, **_):
            events.append(event)

        def scale(x):
            return number * x

        with monkeypatch.context() as patch:
            patch.setattr(os, "environ", {"XDG_CACHE_HOME": str(folder.parent)} | variables)
            patch.setattr(atexit, "register", lambda *call: at_exit.append(call))
            keep_compiled_programs()
            for name, kind in FLAGS.items():  # JAX does this as it loads.
                text = os.environ.get(name.upper())
                jax.config.update(name, before[name] if text is None else kind(text))
        reset_cache()
        jax.monitoring.register_event_listener(listen)
        try:
            assert int(jax.jit(scale)(np.int32(2))) == 2 * number
        finally:
            jax.monitoring.unregister_event_listener(listen)
        for function, *arguments in at_exit:
            function(*arguments)
        return "/jax/compilation_cache/cache_hits" in events

    yield run
    for name, value in before.items():
        jax.config.update(name, value)
    reset_cache()


@pytest.mark.parametrize(
    "damage", [lambda _: b"", lambda old: old[:-9], lambda old: old[:99] + bytes(9) + old[108:]]
)
def test_a_damaged_entry_is_replaced_without_a_word(command, folder, damage, recwarn, capsys):
    assert [command(), command()] == [False, True]
    (entry,) = folder.glob("*-cache")
    entry.write_bytes(damage(entry.read_bytes()))
    assert [command(), command()] == [False, True]
    assert not recwarn.list and not capsys.readouterr().err


def test_a_full_disk_is_reported_and_leaves_no_lasting_harm(command, capsys):
    usual = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (100, usual[1]))
    try:
        command()
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, usual)
    assert capsys.readouterr().err.count("cannot be kept") == 1
    assert [command(4), command(4), command(), command()] == [False, True, False, True]


@pytest.mark.parametrize("mode", [0o775, 0o757, 0o700])
def test_entries_that_others_could_have_written_are_never_loaded(command, folder, mode):
    command()
    assert {each.stat().st_mode & 0o777 for each in (folder, folder.parent)} == {0o700}
    folder.chmod(mode)
    if mode == 0o700:  # A command was killed after it had closed the folder.
        (folder / ".private").unlink()
    (folder / "notes.txt").touch()
    assert [command(), command()] == [False, True]
    assert folder.stat().st_mode & 0o777 == 0o700 and (folder / "notes.txt").exists()


@pytest.mark.parametrize("cause", ["belongs to another user", "cannot be closed"])
def test_a_folder_that_cannot_be_private_is_not_used(command, folder, monkeypatch, capsys, cause):
    command()
    if "user" in cause:
        monkeypatch.setattr(os, "getuid", lambda: folder.stat().st_uid + 1)
    else:
        folder.chmod(0o777)
        monkeypatch.setattr(Path, "chmod", lambda *_: None)
    assert [command(), command()] == [False, False] and cause in capsys.readouterr().err


def test_a_chosen_folder_is_shared_safely_and_the_switch_writes_nothing(command, tmp_path):
    command(JAX_ENABLE_COMPILATION_CACHE="0")
    assert not list(tmp_path.iterdir())
    tmp_path.chmod(0o1777)
    (tmp_path / "theirs-cache").touch()
    assert [command(JAX_COMPILATION_CACHE_DIR=str(tmp_path)) for _ in "12"] == [False, True]
    assert list(tmp_path.glob("*-cache")) == [tmp_path / "theirs-cache"]
    assert tmp_path.stat().st_mode & 0o777 == 0o777


def test_the_entries_that_were_used_longest_ago_make_room(command, folder):
    command()
    (old,) = folder.glob("*-cache")
    for path in (old, folder):
        os.utime(path, (1, 1))
    command(4, JAX_COMPILATION_CACHE_MAX_SIZE=str(old.stat().st_size * 3 // 2))
    assert not old.exists() and command(4)

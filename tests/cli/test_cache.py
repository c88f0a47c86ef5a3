"""Compiled code kept on disk, in temporary directories."""

import json
import os
import subprocess
import sys
from pathlib import Path

import jax
import pytest
from jax.experimental.compilation_cache import compilation_cache

import jaxrel as rel
from jaxrel.engine.hardware import disk_cache

posix = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX owners and modes")


def restart_cache():
    """Enable the cache as a new process would."""
    jax.config.update("jax_compilation_cache_dir", None)
    compilation_cache.reset_cache()
    rel.keep_compiled_code()


def list_entries(directory):
    return sorted(directory.glob("*/*-cache"))


@pytest.fixture
def directory(tmp_path, monkeypatch):
    """Where the cache would be, with the cache allowed."""
    monkeypatch.delenv("JAXREL_NO_CACHE")
    for name in ("XDG_CACHE_HOME", "LOCALAPPDATA"):
        monkeypatch.setenv(name, str(tmp_path))
    return tmp_path / "jaxrel"


@pytest.fixture
def is_cached(directory, monkeypatch):
    """Compiles one function afresh, and says whether its code came from a cache. Leaves JAX as it was."""
    names = "jax_compilation_cache_dir", "jax_enable_compilation_cache", "jax_persistent_cache_min_compile_time_secs"
    before, events = {name: jax.config.values[name] for name in names}, []

    def record_event(event, **details):
        events.append(event)

    def compile_function():
        events.clear()
        assert jax.jit(lambda x: 3 * x + 1)(2.0) == 7
        return "/jax/compilation_cache/cache_hits" in events

    jax.monitoring.register_event_listener(record_event)
    yield compile_function
    jax.monitoring.unregister_event_listener(record_event)
    for name, value in before.items():
        jax.config.update(name, value)
    compilation_cache.reset_cache()


@pytest.mark.slow
def test_the_command_keeps_its_code_unless_told_not_to_and_prints_the_same(directory):
    def run(*flags):
        arguments = [sys.executable, "-m", "jaxrel", "run", "r-s", "--samples", "1e3", "--json", *flags]
        done = subprocess.run(arguments, capture_output=True, text=True, check=True)
        return (
            json.loads(done.stdout)["pf"],
            done.stderr,
            {path: path.stat().st_mtime_ns for path in list_entries(directory)},
        )

    without, first, second = run("--no-cache"), run(), run()
    assert without == (first[0], "", {}) and first[1] == "" and first[2]
    assert second == first  # no file was written anew


@pytest.mark.parametrize("damage", [lambda b: b"", lambda b: b[:-9], lambda b: b[:99] + bytes([b[99] ^ 1]) + b[100:]])
def test_a_damaged_entry_is_replaced_in_silence(is_cached, directory, damage, recwarn, capfd):
    assert not is_cached()  # a notebook may have compiled already
    rel.keep_compiled_code()
    assert [is_cached(), is_cached()] == [False, True]
    restart_cache()
    assert is_cached()
    for path in list_entries(directory):
        path.write_bytes(damage(path.read_bytes()))
    assert not is_cached()
    restart_cache()
    assert [is_cached(), is_cached()] == [False, True]
    assert not recwarn and capfd.readouterr() == ("", "")


def test_a_cache_that_cannot_be_written_only_costs_time(is_cached, directory, monkeypatch, recwarn):
    def raise_disk_full(*arguments):
        raise OSError("No space left on device")

    directory.write_text("not a directory")
    rel.keep_compiled_code()
    assert [is_cached(), is_cached()] == [False, False]
    directory.unlink()
    rel.keep_compiled_code()
    monkeypatch.setattr(Path, "write_bytes", raise_disk_full)
    assert [is_cached(), is_cached()] == [False, False]
    assert not recwarn and not list_entries(directory)


def test_the_users_choices_come_first(is_cached, directory, tmp_path, monkeypatch):
    before = dict(jax.config.values)
    monkeypatch.setenv("JAXREL_NO_CACHE", "1")
    rel.keep_compiled_code()
    monkeypatch.delenv("JAXREL_NO_CACHE")
    for name, value in (("jax_enable_compilation_cache", False), ("jax_compilation_cache_dir", str(tmp_path / "own"))):
        jax.config.update(name, value)
        rel.keep_compiled_code()
        jax.config.update(name, before[name])
    assert not directory.exists() and jax.config.values == before
    rel.keep_compiled_code()
    jax.config.update("jax_compilation_cache_dir", str(tmp_path / "own"))  # as a model's file might
    assert [is_cached(), is_cached()] == [False, True]
    assert list((tmp_path / "own").iterdir()) and not list_entries(directory)


def test_least_recently_used_entries_are_evicted_and_other_files_stay(is_cached, directory, monkeypatch):
    monkeypatch.setattr(disk_cache, "MAX_BYTES", 350_000)
    (directory / "other processor").mkdir(0o700, parents=True)
    directory.chmod(0o700)
    (directory / "notes.txt").write_text("mine")
    for name, access_time in {"a": 9, "b": 2, "c": 3, "d": 4}.items():
        path = directory / "other processor" / f"{name}-cache"
        path.write_bytes(bytes(100_000))
        os.utime(path, (access_time, 1))
    rel.keep_compiled_code()
    assert [path.name[0] for path in list_entries(directory)] == ["a", "c", "d"] and (directory / "notes.txt").exists()


def test_another_processor_has_its_own_entries(is_cached, monkeypatch):
    def is_cached_on(flags, speed):
        monkeypatch.setattr(Path, "read_text", lambda *_: f"cpu MHz\t: {speed}\nflags\t\t: {flags}\n")
        restart_cache()
        return is_cached()

    assert [is_cached_on("avx2 avx512f", 3000), is_cached_on("avx2 avx512f", 1200), is_cached_on("avx2", 3000)] == [
        0,
        1,
        0,
    ]


@posix
def test_only_code_that_nobody_else_could_write_is_loaded(is_cached, directory, monkeypatch):
    def is_enabled():
        restart_cache()
        return bool(jax.config.values["jax_compilation_cache_dir"])

    directory.mkdir(0o755)
    assert is_enabled() and directory.stat().st_mode & 0o777 == 0o700
    with monkeypatch.context() as other_user:
        other_user.setattr(os, "geteuid", lambda: directory.stat().st_uid + 1)
        assert not is_enabled()
    for path in (directory.parent, directory, *directory.iterdir()):
        for mode in (0o720, 0o702):
            path.chmod(mode)
            assert not is_enabled()
        path.chmod(0o700)
    assert is_enabled()


@pytest.mark.parametrize(
    ("system", "default"), [("linux", ".cache"), ("darwin", "Library/Caches"), ("win32", "AppData/Local")]
)
def test_cache_directory_of_each_system(directory, monkeypatch, system, default):
    monkeypatch.setattr(sys, "platform", system)
    assert disk_cache.get_cache_directory() == directory
    monkeypatch.setenv("XDG_CACHE_HOME", "relative")
    monkeypatch.delenv("LOCALAPPDATA")
    assert disk_cache.get_cache_directory() == Path.home() / default / "jaxrel"

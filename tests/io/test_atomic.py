import errno
import os
import time

import pytest

import jaxrel as rel
from jaxrel.io import atomic
from jaxrel.sampling.crude import checkpoint

PROBLEM = rel.Problem(lambda x: 1 - x, {"x": rel.Normal(mean=0, std=1)})


def write(path):
    with atomic.write_atomically(path) as file:
        file.write(b"new")


def hold(monkeypatch, tries):
    """As a scanner does on Windows, during the numbered tries."""
    replace, count = os.replace, iter(range(10**6))

    def held(source, target):
        if next(count) in tries:
            raise PermissionError(errno.EACCES, "Access is denied", str(source))
        replace(source, target)

    monkeypatch.setattr(os, "replace", held)
    monkeypatch.setattr(time, "sleep", lambda seconds: None)


@pytest.mark.parametrize("writer", [write, lambda path: rel.monte_carlo(PROBLEM, 1000, checkpoint=path)])
@pytest.mark.parametrize(
    ("owner", "step", "number", "kind"),
    [(os, "fsync", errno.ENOSPC, OSError), (atomic, "open", errno.EACCES, PermissionError)],
)
def test_an_error_names_the_users_file(tmp_path, monkeypatch, writer, owner, step, number, kind):
    def refuse(name, *more):
        raise OSError(number, os.strerror(number), str(name))

    monkeypatch.setattr(owner, step, refuse, raising=False)
    with pytest.raises(kind, match=f"Cannot write .*mine: {os.strerror(number)}") as caught:
        writer(tmp_path / "mine")
    assert caught.value.errno == number and ".tmp" not in str(caught.value) and not list(tmp_path.iterdir())


def test_a_held_file_is_waited_for_but_not_for_ever(tmp_path, monkeypatch):
    (path := tmp_path / "mine").write_bytes(b"old")
    hold(monkeypatch, range(20))
    with pytest.raises(PermissionError, match=r"mine: .*another program holds it"):
        write(path)
    assert path.read_bytes() == b"old"
    write(path)
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [b"new"]


def test_a_checkpoint_that_stays_held_does_not_end_the_run(tmp_path, monkeypatch):
    monkeypatch.setattr(checkpoint, "_SECONDS_BETWEEN_SAVES", 0)
    hold(monkeypatch, range(1, 10**6))
    with pytest.warns(UserWarning, match=r"run\.json.*checkpoint lags behind"):
        result = rel.monte_carlo(PROBLEM, 10**5, checkpoint=tmp_path / "run.json")
    assert result.pf == rel.monte_carlo(PROBLEM, 10**5).pf


def test_a_pipe_is_written_to_and_not_replaced(tmp_path):
    os.mkfifo(path := tmp_path / "pipe")
    with open(os.open(path, os.O_RDONLY | os.O_NONBLOCK), "rb") as reader:
        write(path)
        assert reader.read() == b"new" and path.is_fifo()

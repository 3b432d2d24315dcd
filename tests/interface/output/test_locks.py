import errno
import subprocess
import sys

import pytest

from crossde import InputError
from crossde.output.locks import locked_file, locked_folder

HOLDER = """
import sys, pathlib
from crossde.output.locks import locked_folder
with locked_folder(pathlib.Path(sys.argv[1])):
    print("held", flush=True)
    sys.stdin.read()
"""


def test_another_process_is_kept_out_until_it_is_killed(tmp_path):
    command = [sys.executable, "-c", HOLDER, tmp_path]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as holder:
        assert holder.stdout.readline() == "held\n"
        with pytest.raises(InputError, match="Another crossde run is writing"), locked_folder(tmp_path):
            pass
        holder.kill()
    with locked_folder(tmp_path):
        pass
    assert list(tmp_path.iterdir()) == []


def test_a_refusal_leaves_the_lock_in_force(tmp_path):
    with locked_folder(tmp_path / "new"):
        for _ in range(2):
            with pytest.raises(InputError), locked_folder(tmp_path / "new"):
                pass


def test_new_folders_stay_only_if_something_was_written(tmp_path):
    with pytest.raises(KeyError), locked_folder(tmp_path / "a" / "b"):
        raise KeyError
    assert list(tmp_path.iterdir()) == []
    with locked_folder(tmp_path / "a" / "b"):
        (tmp_path / "a" / "b" / "result").touch()
    assert [path.name for path in tmp_path.rglob("*")] == ["a", "b", "result"]


def test_files_in_one_folder_are_locked_apart(tmp_path):
    with locked_file(tmp_path / "one.csv"), locked_file(tmp_path / "two.csv"):  # noqa: SIM117
        with pytest.raises(InputError), locked_file(tmp_path / "one.csv"):
            pass


def test_a_file_system_without_locks_gets_a_warning(tmp_path, monkeypatch):
    def unsupported(*_):
        raise OSError(errno.ENOSYS, "Function not implemented")

    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", unsupported)
    with pytest.warns(UserWarning, match="cannot be locked"), locked_folder(tmp_path):
        pass

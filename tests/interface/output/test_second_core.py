import select
import subprocess
import sys
from pathlib import Path

import pytest

from crossde.inference.cores import available_cores
from crossde.output.locks import locked_folder

SCRIPT = """
import os, threading
from crossde.output.second_core import meanwhile

original = os.getpid()
with meanwhile(os.getpid) as result:
    assert result() != original
with meanwhile(lambda: os.getpid() == original or os._exit(1)) as result:
    assert result() is True
with meanwhile(lambda: 1 / 0) as result:
    try:
        result()
    except ZeroDivisionError:
        print("raised here")
threading.Thread(target=threading.Event().wait, daemon=True).start()
with meanwhile(os.getpid) as result:
    assert result() == original
"""
ORPHAN = """
import os, pathlib, sys
from crossde.output.locks import locked_folder
from crossde.output.second_core import meanwhile

def task():
    print(os.getpid(), flush=True)
    os.read(0, 1)

with locked_folder(pathlib.Path(sys.argv[1])), meanwhile(task) as result:
    result()
"""
pytestmark = pytest.mark.skipif(sys.platform != "linux" or available_cores() < 2, reason="no second process is used")


def test_the_copy_holds_no_lock_and_ends_with_a_parent_that_is_killed(tmp_path):
    command = [sys.executable, "-c", ORPHAN, tmp_path]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as parent:
        held = [path.readlink() for path in Path(f"/proc/{int(parent.stdout.readline())}/fd").iterdir()]
        parent.kill()
        parent.wait()
        with locked_folder(tmp_path):
            assert not [path for path in held if path.suffix == ".lock"]
        # The pipe closes once the copy has ended too, which on its own would wait for input for ever.
        assert select.select([parent.stdout], [], [], 60)[0] and parent.stdout.read() == b""


def test_a_task_runs_in_a_copy_unless_that_fails_or_is_unsafe():
    ran = subprocess.run([sys.executable, "-c", SCRIPT], capture_output=True, text=True)
    assert (ran.stdout, ran.stderr) == ("raised here\n", "")

import subprocess
import sys

import pytest

from crossde.inference.cores import available_cores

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


@pytest.mark.skipif(sys.platform != "linux" or available_cores() < 2, reason="no second process is used here")
def test_a_task_runs_in_a_copy_unless_that_fails_or_is_unsafe():
    ran = subprocess.run([sys.executable, "-c", SCRIPT], capture_output=True, text=True)
    assert (ran.stdout, ran.stderr) == ("raised here\n", "")

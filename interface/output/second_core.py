"""Python code on a second core, which threads cannot give it."""

import ctypes
import multiprocessing
import os
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from multiprocessing.connection import Connection
from typing import TypeVar

from crossde.inference.cores import available_cores
from crossde.output.progress import TELLER

Result = TypeVar("Result")
_PR_SET_PDEATHSIG = 1  # asks Linux for a signal when the parent ends


@contextmanager
def meanwhile(task: Callable[[], Result]) -> Iterator[Callable[[], Result]]:
    """Starts ``task`` in a copy of this process, and yields a function that waits for its result.

    Where a copy is not safe, or fails, that function runs the task itself. So the task must have no side effects.
    """
    if not _may_fork():
        yield task
        return
    receiver, sender = multiprocessing.Pipe(duplex=False)
    copy = multiprocessing.get_context("fork").Process(target=_answer, args=(task, sender, os.getpid()), daemon=True)
    with warnings.catch_warnings(), suppress(OSError), sender:
        warnings.simplefilter("ignore", DeprecationWarning)  # Python counts the idle threads of BLAS and Arrow
        copy.start()

    def result() -> Result:
        with suppress(EOFError, OSError):
            return receiver.recv()
        return task()

    try:
        yield result
    finally:
        receiver.close()
        if copy.pid is not None:
            copy.kill()
            copy.join()


def _may_fork() -> bool:
    """A lock that another thread holds, such as one of JAX's or of a notebook's, would never be freed in the copy."""
    is_alone = all(one is threading.current_thread() or one.name == TELLER for one in threading.enumerate())
    is_free = "jax" not in sys.modules and not multiprocessing.current_process().daemon
    return sys.platform == "linux" and is_alone and is_free and available_cores() > 1


def _answer(task: Callable[[], object], sender: Connection, parent: int) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the original process handles Ctrl-C
    with suppress(Exception):  # it then repeats the task, and meets the error itself
        if ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, ctypes.c_ulong(signal.SIGKILL)) == 0 and os.getppid() == parent:
            sender.send(task())

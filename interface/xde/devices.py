"""Choosing devices, and working with other processes."""

import hashlib
import os
import sys
from typing import TYPE_CHECKING

import numpy as np

from crossde.errors import InputError, require_choice

if TYPE_CHECKING:
    from crossde.inference.compilation import Placement

DEVICES = ("auto", "cpu", "gpu")
_SECONDS_UNTIL_LOST = 30


def choose_placement(device: str, shard_genes: bool) -> "Placement":
    """The devices of a run. Several processes can only share a run by sharing its genes."""
    from crossde.inference.compilation import Placement

    require_choice("device", device, DEVICES)
    try:
        return Placement.on(None if device == "auto" else device, shard_genes or process_count() > 1)
    except RuntimeError:
        raise InputError(
            f'JAX finds no {device.upper()}. For an NVIDIA card, pip install "crossde[cuda]"; or leave out --device.'
        ) from None


def hide_gpus() -> None:
    """Keeps JAX from opening any GPU, which it would do on first use even to compute on the CPU.

    The command calls this before any other use of JAX. It lasts for the process, so in Python it is left to the user.
    """
    if "jax" in sys.modules:
        sys.modules["jax"].config.update("jax_platforms", "cpu")
    else:  # a quick fit never loads it
        os.environ["JAX_PLATFORMS"] = "cpu"


def join_processes(coordinator: str | None, processes: int | None, process_id: int | None) -> None:
    """Joins the other processes of a run.

    Without arguments, JAX asks SLURM or Open MPI. This must come before any other use of JAX.
    """
    import jax

    if len({value is None for value in (coordinator, processes, process_id)}) > 1:
        raise InputError("--coordinator, --processes and --process-id go together. Under SLURM, give none of them.")
    if processes is not None and process_id not in range(processes):
        raise InputError(f"--process-id counts from 0 and stays below --processes, so {process_id} will not do.")
    try:
        jax.distributed.initialize(
            coordinator,
            processes,
            process_id,
            coordinator_bind_address=coordinator,  # or it would listen on every interface
            heartbeat_timeout_seconds=_SECONDS_UNTIL_LOST,
        )
    except ValueError as error:
        raise InputError(
            f"The other processes cannot be found ({error}). Start the command with srun, "
            "or give --coordinator HOST:PORT, --processes and --process-id."
        ) from None


def process_count() -> int:
    """The number of processes in the run.

    A process that has joined others has imported JAX, and no other need do so to ask.
    """
    return sys.modules["jax"].process_count() if "jax" in sys.modules else 1


def is_leader() -> bool:
    """Whether this is the first process. All have the same results, and the first writes them."""
    return process_count() == 1 or sys.modules["jax"].process_index() == 0


def require_agreement(*contents: bytes) -> None:
    """Refuses processes that disagree about the run.

    Also a barrier: no process writes to the folder before all have read it.
    """
    if process_count() > 1:
        from jax.experimental import multihost_utils

        digest = np.frombuffer(hashlib.sha256(b"".join(contents)).digest(), np.uint8)
        if (multihost_utils.process_allgather(digest) != digest).any():
            raise InputError(
                "The processes have different genes, settings or checkpoints. "
                "Give all the same command, and a folder that all can read."
            )

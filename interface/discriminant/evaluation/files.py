"""The files that ``crossde predict`` writes."""

from collections.abc import Callable, Iterable, Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from crossde.errors import InputError
from crossde.output.locks import locked_file
from crossde.output.replacing import atomically
from crossde.output.tables import write_csv


class Beside(NamedTuple):
    accuracy: Path
    report: Path


def files_beside(out: Path) -> Beside:
    return Beside(out.with_name(f"{out.stem}.accuracy.csv"), out.with_name(f"{out.stem}.report.html"))


def require_free(paths: Iterable[Path], overwrite: bool) -> None:
    for path in paths:
        if path.is_dir():
            raise InputError(f"{path} is a folder. Choose another name for the predictions.")
        if path.exists() and path.stat().st_size and not overwrite:
            raise InputError(f"{path} exists already. Choose another name, or replace it with --overwrite.")


def write_predictions(
    predictions: pd.DataFrame, out: Path, overwrite: bool, beside: Mapping[Path, Callable[[Path], object]] | None = None
) -> None:
    """``beside`` has a writer for each further file. None replaces an old file until all are whole."""
    writers = {out: lambda partial: write_csv(predictions.reset_index(), partial), **(beside or {})}
    with locked_file(out), ExitStack() as stack:
        require_free(writers, overwrite)  # another run may have written them meanwhile
        for path, write in writers.items():
            write(stack.enter_context(atomically(path)))

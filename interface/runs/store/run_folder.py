"""The files of a run folder."""

from dataclasses import dataclass
from pathlib import Path

from crossde.runs.store.gene_chains import chain_path
from crossde.settings.parsing import GENE_CHAINS

START_FILE = "start.npz"
_TABLES = (
    "genes",
    "by_study",
    "by_group",
    "gene_sets",
    "gene_sets_by_group",
    "hyperparameters",
    "left_out",
    "other_ids",
)
_STATE = (
    "checkpoint.npz",
    ".checkpoint.npz.partial",
    "settings.toml",
    START_FILE,
    "set_members.json",
    "study_sheet.json",
)
_STATE_AND_CHAINS = (*_STATE, *(chain_path(Path("chains"), name).as_posix() for name in GENE_CHAINS))
UNFINISHED_FILES = tuple(f"unfinished/{name}" for name in _STATE_AND_CHAINS)
_RESULTS = ("run.json", *(f"{name}.csv" for name in _TABLES), "posterior.nc", "report.html", "logs/chain[0-9]*/*.log")
FILES = (*_RESULTS, *_STATE_AND_CHAINS, *UNFINISHED_FILES)
OR_RESUME = "continue that run with --resume, "


@dataclass(frozen=True)
class RunFolder:
    path: Path

    @property
    def record(self) -> Path:
        return self.path / "run.json"

    @property
    def checkpoint(self) -> Path:
        return self.path / "checkpoint.npz"

    @property
    def settings(self) -> Path:
        return self.path / "settings.toml"

    @property
    def start(self) -> Path:
        return self.path / START_FILE

    @property
    def set_members(self) -> Path:
        return self.path / "set_members.json"

    @property
    def study_sheet(self) -> Path:
        return self.path / "study_sheet.json"

    @property
    def chains(self) -> Path:
        return self.path / "chains"

    @property
    def logs(self) -> Path:
        return self.path / "logs"

    @property
    def unfinished(self) -> "RunFolder":
        """Where a full fit keeps its state while it samples, so that the results before it stay whole."""
        return RunFolder(self.path / "unfinished")

    @property
    def latest(self) -> "RunFolder":
        """The run that --resume continues."""
        return self.unfinished if self.unfinished.settings.exists() else self

"""The files of a run folder, and the rule that none is overwritten unasked."""

from dataclasses import dataclass
from pathlib import Path

from crossde.errors import InputError, some
from crossde.output.storage import require_writable_folder, write_text
from crossde.xde.settings import Settings
from crossde.xde.settings_validation import GENE_CHAINS
from crossde.xde.store.earlier_states import EarlierStates
from crossde.xde.store.gene_chains import chain_path

START_FILE = "start.npz"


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
    def chains(self) -> Path:
        return self.path / "chains"

    @property
    def logs(self) -> Path:
        return self.path / "logs"

    def own_files(self) -> list[Path]:
        """The files present that a run writes. Anything else in the folder is the user's, and is never touched."""
        tables = (f"{name}.csv" for name in ("genes", "by_study", "gene_sets", "hyperparameters", "left_out"))
        results = ("run.json", *tables, "posterior.nc", "report.html")
        files = [*(self.path / name for name in results), self.checkpoint, self.settings, self.start, self.set_members]
        files += [chain_path(self.chains, name) for name in GENE_CHAINS] + sorted(self.logs.glob("chain[0-9]*/*.log"))
        return [file for file in files if file.exists()]

    def require_usable(self, overwrite: bool) -> None:
        require_writable_folder(self.path)
        if not overwrite and (files := self.own_files()):
            raise InputError(
                f"{self.path} already holds results ({some((file.name for file in files), 3)}). Choose another folder, "
                "continue that run with --resume, or replace it with --overwrite (overwrite=True in Python)."
            )

    def clear(self) -> None:
        try:
            self.path.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"The folder {self.path} cannot be made: {error.strerror}. Choose another.") from None
        for file in self.own_files():
            file.unlink()

    def write_settings(self, settings: Settings, earlier: EarlierStates | None) -> None:
        if earlier is not None:
            earlier.write(self.start)
        write_text(self.settings, settings.to_toml())

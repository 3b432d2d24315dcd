"""A fit whose input has passed every check. Nothing has been written yet."""

from dataclasses import dataclass

from crossde.studies.alignment import Aligned
from crossde.studies.audit import Audit
from crossde.xde.settings import Settings, ignored_settings
from crossde.xde.store.run_folder import RunFolder


@dataclass(frozen=True)
class Plan:
    aligned: Aligned
    audit: Audit
    settings: Settings
    folder: RunFolder | None

    @property
    def notices(self) -> list[str]:
        return [*self.audit.notices, *ignored_settings(self.settings)]

    @property
    def method(self) -> str:
        return f"Model {self.settings.model}, quick: an approximation without chains."

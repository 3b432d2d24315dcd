"""A fit whose input has passed every check. Nothing has been written yet."""

from dataclasses import dataclass, field

from crossde.studies.alignment import Aligned
from crossde.studies.audit import Audit
from crossde.studies.set_matching import GeneSets
from crossde.xde.settings import Settings, ignored_settings
from crossde.xde.store.run_folder import RunFolder


@dataclass(frozen=True)
class Plan:
    aligned: Aligned
    audit: Audit
    settings: Settings
    folder: RunFolder | None
    gene_sets: GeneSets | None = field(default=None, kw_only=True)

    @property
    def notices(self) -> list[str]:
        return [
            *self.audit.notices,
            *ignored_settings(self.settings),
            *(self.gene_sets.notices if self.gene_sets else ()),
        ]

    @property
    def method(self) -> str:
        return f"Model {self.settings.model}, quick: an approximation without chains."

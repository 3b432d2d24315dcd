"""Which of a study's labels are the cases and the controls."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any, NamedTuple

import pandas as pd

from crossde.errors import InputError, counted, some
from crossde.output.notices import Notice
from crossde.readers.per_study import PerStudy, texts
from crossde.readers.samples.labelled import SampleTable
from crossde.readers.samples.sheets import label_key


class Classes(NamedTuple):
    is_case: pd.Series  # for the samples that are compared
    case: str  # as the sheet spells it
    control: str


@dataclass(frozen=True)
class ClassOptions:
    case: Any
    control: Any
    studies: Collection[str]

    def classes(self, study: SampleTable) -> Classes:
        labels, source = study.labels, study.label_origin
        cases = self._present("--case", self.case, study)
        if not cases:
            raise InputError(f"--case names no label for study {study.name!r}. Add --case {study.name}=VALUE.")
        controls = self._present("--control", self.control, study)
        others = sorted(set(controls or labels) - set(cases))
        if not others:
            raise InputError(
                f"{source}: there is no control class besides the case {some(cases)}. Two different labels are needed."
            )
        if len(others) > 1 and not controls:
            raise InputError(
                f"{source}: besides {some(cases)} there are the labels {some(others)}. "
                "Pick the reference with --control; samples with other labels are then left out."
            )
        for role, pooled in (("cases", cases), ("controls", others)):
            if len(pooled) > 1:
                study.notices.append(f"The {role} are the samples labelled {some(pooled, 20)} together.")
        compared = labels.isin(cases + others)
        if not compared.all():
            left = f"{counted((~compared).sum(), 'sample')} with other labels: {some(labels.index[~compared], 20)}"
            study.notices.append(Notice(f"Left out {left}.", "other labels"))
        return Classes(labels[compared].isin(cases), " + ".join(cases), " + ".join(others))

    def _present(self, option: str, given: Any, study: SampleTable) -> list[str]:
        """Those of the option's values that this study has. Each study may have its own word among several."""
        names = {label_key(name): name for name in study.labels.unique()}
        literal = (
            []
            if isinstance(given, dict)
            else [text for text in texts(given) if "=" in text and label_key(text) in names]
        )
        wanted = literal or PerStudy.of(option, given, self.studies).values(study.name)
        found = sorted({names[key] for key in map(label_key, wanted) if key in names})
        if wanted and not found:
            raise InputError(
                f"{study.label_origin}: no sample is {' or '.join(map(repr, wanted))}. The labels are "
                f"{some(sorted(names.values())) or 'all blank'}; name one with {option}, or for this study alone with "
                f"{option} {study.name}=VALUE."
            )
        return found

    def require_used(self, studies: Collection[SampleTable]) -> None:
        """Refuses a value that no study has. It is a typing error, even if each has another."""
        keys = {label_key(name) for study in studies for name in study.labels.unique()}
        for option, given in (("--case", self.case), ("--control", self.control)):
            general = PerStudy.of(option, given, self.studies).general
            if studies and (unused := [text for text in general if label_key(text) not in keys]) and len(general) > 1:
                raise InputError(
                    f"{option}: no sample is {some(unused)} in any study. For STUDY=VALUE, the studies are "
                    f"{some(self.studies, 12)}."
                )

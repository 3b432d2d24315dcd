"""Each gene's standard error and z, from those columns of a table of results that agree with each other."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from crossde.errors import InputError
from crossde.models.frequentist.genes import summary_statistics
from crossde.models.frequentist.genes.hypotheses import hypothesis_of
from crossde.models.frequentist.genes.summary_statistics import Degrees, degrees_from_p, error_from_statistic, z_of_p
from crossde.models.frequentist.tails import t_beyond, t_to_z
from crossde.output.notices import Notice
from crossde.readers.cells import bare
from crossde.readers.results.result_columns import ADJUSTED_P
from crossde.readers.results.result_effects import Values
from crossde.readers.results.result_p_values import PValues
from crossde.readers.results.result_tools import Tool
from crossde.readers.table import Table

_LARGEST_MISFIT = 0.03  # rounding to three digits stays well below it
_LEAST_ROWS = 10
_COARSE = 0.2  # of the usual error: a step of rounding that spoils an effect over its error
_ERRORS = ("se", "t", "lower")  # the roles that give an error without the p-value, the surest first


@dataclass
class TableTests:
    """A table's columns by role. Each check removes what would mislead, or refuses the table."""

    table: Table
    tool: Tool
    values: Values
    names: dict[str, str]
    is_p_named: bool
    warnings: list[str] = field(default_factory=list)
    p: PValues | None = None
    is_wald: bool = True  # the p-value is that of the effect over its error

    @property
    def source(self) -> str:
        """The role of the column that the errors come from."""
        return next((role for role in _ERRORS if role in self.values), "p")

    def check_hypothesis(self) -> None:
        """Sets aside p-values, as they were written, that are for a threshold or one side. The error serves alone."""
        if not {"se", "p"} <= self.values.keys():
            return
        if found := hypothesis_of(self.values["effect"], self.values["se"], self.values["p"]):
            kind = f"against a fold-change threshold of {found:.2g}" if found > 0.01 else "one-sided"
            said = f"Used the effect and its error alone, since its test is {kind}."
            self.table.notices.append(Notice(said, "other hypothesis", kind, since=4))
            for role in ("p", "t", "adjusted"):
                self.values.pop(role, None)

    def results(self, p: PValues | None) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
        """The effects, standard errors and z-scores, and the degrees of freedom of an effect over its error."""
        self.p = p
        self.warnings += p.warnings if p else []
        self._check_threshold()
        self._check_statistic()
        self._check_shrinkage()
        self._check_rounding()
        self._check_adjustment()
        self._check_p_alone()
        effect, (error, degrees) = self.values["effect"], self._errors()
        size = np.abs(t_to_z(effect / error, np.minimum(degrees.value, 1e9)))
        if self.p is not None:
            # The more cautious of the two, where a p-value comes from another test than the error does.
            most = self.p.value if self.source == "p" else self.p.least
            size = np.minimum(size, np.where(most < summary_statistics.SMALLEST_P, np.inf, z_of_p(most)))
        elif self.source == "se" and "t" in self.values and _gap(effect / error, self.values["t"]) > _LARGEST_MISFIT:
            size = np.minimum(size, np.abs(t_to_z(self.values["t"], np.minimum(degrees.value, 1e9))))
            degrees = degrees._replace(misfit=np.inf)
        if degrees.misfit > _LARGEST_MISFIT and self.is_wald:
            said = (
                f"The effects and errors do not match the {'statistics' if self.p is None else 'p-values'}, as when "
                "fold changes were shrunken (lfcShrink) or the test was another one. The weaker of the two counts as "
                "evidence. Unshrunken results are better here."
            )
            self.table.notices.append(Notice(said, "unmatched", self.p is None))
        self._check_other_errors(error)
        return effect, error, np.sign(effect) * size, degrees.value

    def _without_p(self, cause: str, fix: str) -> None:
        if self.source == "p":
            raise InputError(f"{self.table.origin}: {cause}, and no other column gives the effect's error. {fix}")
        self.table.notices.append(f"Used the effect and its error alone, since {cause}.")
        self.p = None

    def _check_threshold(self) -> None:
        """Looks for a test against a fold-change threshold, whose statistic is 0 for every effect within it."""
        size, t = np.abs(self.values["effect"]), self.values.get("t", np.full(len(self.values["effect"]), np.nan))
        within, beyond = size[(t == 0) & (size > 0)], size[(np.abs(t) > 0) & (size > 0)]
        is_parted = len(within) >= _LEAST_ROWS and within.max() <= (
            np.quantile(beyond, 0.02) if len(beyond) else np.inf
        )
        if self.tool.tests_threshold or is_parted:
            self.values.pop("t", None)
            self._without_p(
                "its test is against a fold-change threshold, as with glmTreat, topTreat or lfcThreshold",
                "Export the test against no change, from glmQLFTest or topTable; --min-effect sets a threshold here.",
            )

    def _check_statistic(self) -> None:
        effect, t = self.values["effect"], self.values.get("t")
        if t is not None and not self.tool.signs_statistic:
            self.values["t"] = np.copysign(t, effect)
        elif t is not None and (effect < 0).any() and np.mean(t[effect < 0] < -0.01) < 0.02 and not (t < -0.5).any():
            # DESeq2 calls the χ² of its likelihood ratio test "stat" too.
            if self.p is not None or self.values.keys() & {"se", "lower"}:
                self.values["squared"], self.names["squared"] = self.values.pop("t"), self.names["t"]
        elif t is not None and (t * effect < 0).sum() > (t * effect > 0).sum():
            raise InputError(
                f"{self.table.origin}: the effect and its statistic have opposite signs, so the direction of the "
                "contrast is in doubt. Correct one, or name others with --table-column."
            )
        if self.p is None or "squared" not in self.values or "t" in self.values:
            return
        p, root = self.p.exact, np.sqrt(self.values["squared"].clip(0))
        if _gap(root, z_of_p(p)) < _LARGEST_MISFIT and self.source != "p":
            self.is_wald = False
            self.table.notices.append(
                "Its p-values are from a likelihood ratio test. The weaker of that and the effect over its error "
                "counts as evidence."
            )
        elif summary_statistics.tests_several_effects(root, p):
            self._without_p(
                f"{self.names['squared']!r} and its p-value test several effects at once",
                "Test the contrast that you want alone, and export its table.",
            )

    def _check_shrinkage(self) -> None:
        """lfcShrink(type="normal") shrinks an effect and its error nearly alike, and leaves the statistic as it was."""
        if not self.tool.has_exact_statistic or not {"se", "t"} <= self.values.keys():
            return
        effect, error, t = columns = [self.values[role] for role in ("effect", "se", "t")]
        gap, rounding = np.abs(effect / error / t - 1), sum(map(summary_statistics.relative_rounding, columns))
        rows = np.isfinite(gap) & (np.abs(t) > 0.5)
        is_inexact = rows.sum() >= _LEAST_ROWS and np.mean((gap > 2 * rounding + 1e-6)[rows]) > 0.1
        if is_inexact and _gap(effect / error, t) <= _LARGEST_MISFIT:  # a larger gap gets its notice later
            self.table.notices.append(
                'Its fold changes seem to be shrunken, as by lfcShrink(type = "normal"), since the statistic is not '
                "quite the effect over its error. They understate the changes of genes with few reads. Unshrunken "
                "results are better here."
            )

    def _check_rounding(self) -> None:
        """Expression Atlas rounds effects to one decimal. The statistic still has the evidence, and the sign."""
        effect, t = self.values["effect"], self.values.get("t")
        step = summary_statistics.decimal_step(effect, least_digits=1)
        if t is None or not step or not (rows := np.isfinite(effect * t)).any():
            return
        usual = np.abs(effect[rows]).sum() / np.abs(t[rows]).sum()
        if step < _COARSE * usual:
            return
        guess = t * self.values.get("se", usual)
        restored = guess.clip(effect - step / 2, effect + step / 2)
        is_sharp = (np.abs(effect) > 10 * step) & ("se" not in self.values)
        self.values["effect"] = np.where(np.isnan(guess) | is_sharp, effect, restored)
        said = (
            f"Its effects are rounded to steps of {step:g}. Within that rounding they were restored from "
            f"{self.names['t']!r}, so that a small one keeps its evidence."
        )
        self.table.notices.append(Notice(said, "rounded effects", step, since=4))

    def _check_adjustment(self) -> None:
        if self.p is None:
            return
        column, p, adjusted = self.names["p"], self.p.value, self.values.get("adjusted")
        is_known = self.tool.p_is_adjusted or bool(
            ADJUSTED_P.fullmatch(key := bare(column)) or re.search("adjp|padj", key)
        )
        if adjusted is not None and not is_known:
            strongest = np.argsort(self.p.exact)[: max(len(p) // 20, _LEAST_ROWS)]
            if np.mean((adjusted < 0.9 * self.p.least)[strongest] & (adjusted[strongest] > 0)) > 0.5:
                raise InputError(
                    f"{self.table.origin}: the adjusted p-values in {self.names['adjusted']!r} are smaller than those "
                    f"in {column!r}, which adjusting cannot do. If the two were swapped, correct their names."
                )
            if (adjusted > p).any():
                return
        # Rows that are alike in everything, such as one probe's for several genes, tie without any adjusting.
        distinct = np.unique(np.stack([self.p.value, self.values["effect"]])[:, self.p.least > 0], axis=1)[0]
        is_mostly_one = len(distinct) >= 5 * _LEAST_ROWS and np.mean(distinct == 1) > 0.6
        if not (is_known or is_mostly_one or summary_statistics.has_ties_of_adjusting(distinct)):
            return
        cause = f"the p-values in {column!r} " + ("are adjusted" if is_known else "look adjusted, by their many ties")
        if self.source == "p" and self.is_p_named:
            said = f"{self.table.origin}: {cause}. If so, its errors are too large and its evidence too weak."
            self.warnings.append(Notice(said, "large errors", cause))
        elif self.source == "p" or is_known or self._from_adjusted(p).misfit <= _LARGEST_MISFIT:
            self.values["adjusted"] = p
            doubt = "" if is_known else f" If they are unadjusted, say so with --table-column 'p={column}'."
            self._without_p(cause, f"Export the table with unadjusted p-values or standard errors.{doubt}")

    def _check_p_alone(self) -> None:
        if self.p is None or self.source != "p":
            return
        if self.p.is_above.any() and self.p.value[self.p.is_above].min() < 0.9:
            self._without_p(
                f"{self.names['p']!r} gives some genes only a lower bound, such as >0.05",
                "Export the exact p-values.",
            )
        elif summary_statistics.crowd_near_one(self.p.value):
            said = (
                f"{self.table.origin}: far too many p-values are near 1, as after a test against a fold-change "
                "threshold (glmTreat, topTreat) or an adjustment. The errors that they give are then too large. Export "
                "the unadjusted test against no change."
            )
            self.warnings.append(Notice(said, "p near 1"))

    def _readings(self) -> list[Callable[[float], np.ndarray]]:
        """The errors that the table may mean, at given degrees of freedom."""
        if self.source == "lower":
            half_width = np.abs(self.values["upper"] - self.values["lower"]) / 2
            # A 95% interval has either the quantile of its t, or 1.96 whatever the test.
            return [lambda df: half_width / t_beyond(0.025, df), lambda _: half_width / t_beyond(0.025, np.inf)]
        error = (
            self.values["se"] if self.source == "se" else error_from_statistic(self.values["effect"], self.values["t"])
        )
        return [lambda _: error]

    def _from_adjusted(self, adjusted: np.ndarray) -> Degrees:
        effect, reading = self.values["effect"], self._readings()[0]
        p = summary_statistics.p_before_adjusting(adjusted, np.abs(effect / reading(np.inf)))
        return degrees_from_p(lambda df: effect / reading(df), p)

    def _errors(self) -> tuple[np.ndarray, Degrees]:
        effect, stated = self.values["effect"], self.values.get("df", np.empty(0))
        known = Degrees(float(np.median(stated[stated > 0])) if (stated > 0).any() else np.inf, 0.0)
        if self.p is not None and self.source == "p":
            return error_from_statistic(effect, t_beyond(self.p.value / 2, known.value)), known
        readings = self._readings()
        if self.p is None or not self.is_wald:
            if self.is_wald and np.isinf(known.value) and "adjusted" in self.values:
                found = self._from_adjusted(self.values["adjusted"])
                known = found if found.misfit <= _LARGEST_MISFIT else known
            return readings[0](known.value), known
        p = self.p.exact

        def fitted(reading: Callable[[float], np.ndarray]) -> Degrees:
            return degrees_from_p(lambda df: effect / reading(df), p)

        degrees, reading = min(zip(map(fitted, readings), readings, strict=True), key=lambda pair: pair[0].misfit)
        if degrees.misfit > _LARGEST_MISFIT or np.isinf(degrees.value):
            degrees = known._replace(misfit=degrees.misfit)
        return reading(degrees.value), degrees

    def _check_other_errors(self, error: np.ndarray) -> None:
        if self.source == "lower" or "lower" not in self.values:
            return
        widths = np.abs(self.values["upper"] - self.values["lower"]) / 2 / error
        # A 95% interval spans 1.96 errors each way, or 4.3 at two degrees of freedom.
        if np.isfinite(widths).any() and not 1.5 < (width := np.median(widths[np.isfinite(widths)])) < 4.5:
            self.warnings.append(
                f"{self.table.origin}: its interval spans {width:.2g} standard errors each way, where about 2 are "
                f"expected. The errors were taken from {self.names[self.source]!r}; check that it is the right column."
            )


def _gap(one: np.ndarray, other: np.ndarray) -> float:
    """The median relative difference in size between two columns, where rounding does not swamp it."""
    rows = np.isfinite(one) & np.isfinite(other) & (np.abs(other) > 0.5)
    return float(np.median(np.abs(np.abs(one[rows] / other[rows]) - 1))) if rows.any() else np.nan

"""A further study's chance to confirm the genes of a fit. docs/next-study.md has the method, and how well it holds."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Real

import numpy as np
import pandas as pd

from crossde.errors import InputError, notify, require_whole, some
from crossde.genes import lists
from crossde.genes.between_studies import BetweenStudies, Genes, chosen_genes
from crossde.genes.dependence import correlation_within
from crossde.genes.results import Results, gene_labels, labelled_by
from crossde.inference.between_studies.power import Count, Power, usual_power
from crossde.studies.design.terms import has_pairs

PAIR_CORRELATION, WANTED = 0.3, 0.8
LARGEST_CLASS = 1000  # of the sizes that are searched, in the smaller class


@dataclass(frozen=True)
class Design:
    """The further study."""

    cases: int
    controls: int
    paired: bool = False
    pair_correlation: float = PAIR_CORRELATION

    def __post_init__(self) -> None:
        require_whole("cases", self.cases, 2)
        require_whole("controls", self.controls, 2)
        if self.paired and self.cases != self.controls:
            raise InputError(f"Pairs give as many cases as controls, not {self.cases} and {self.controls}.")
        if not (isinstance(self.pair_correlation, Real) and 0 <= self.pair_correlation < 1):
            raise InputError(f"pair_correlation must be from 0 to below 1, not {self.pair_correlation!r}.")

    @property
    def weight(self) -> float:
        return 1 / (1 / self.cases + 1 / self.controls)

    def of_size(self, smaller: int) -> "Design":
        """With so many in the smaller class, and in the same ratio."""
        least = min(self.cases, self.controls)
        return replace(self, cases=-(-smaller * self.cases // least), controls=-(-smaller * self.controls // least))

    def __str__(self) -> str:
        return f"{self.cases:,} pairs" if self.paired else f"{self.cases:,} cases and {self.controls:,} controls"


def directions(fit: Results) -> pd.Series:
    """1 or −1 for every gene: that of its call, or else of its fold change."""
    change, called = fit.genes.get("log_fold_change", fit.genes["effect"]), lists.directions(fit.genes)
    return called.where(called != 0, np.where(change > 0, 1, -1))


def called_genes(fit: Results) -> pd.Index:
    if not len(called := fit.genes.index[lists.directions(fit.genes) != 0]):
        raise InputError("This fit called no gene. Name the genes to plan for, with --gene, --genes or --top (genes=).")
    return called


def typical_design(fit: Results) -> Design:
    """Two equal classes, which are worth as much as the fit's median study."""
    size = max(round(2 * np.median(np.nanmedian(BetweenStudies.stored_in(fit).observed.weight, axis=1))), 2)
    return Design(size, size)


class Planner:
    """For some genes of a fit, and further studies of one design but any size."""

    def __init__(self, fit: Results, genes: Genes, design: Design, model: BetweenStudies | None = None) -> None:
        self.fit, self.design, (self.genes, places) = fit, design, chosen_genes(fit, genes)
        observed, learnt, rows, _ = model or BetweenStudies.stored_in(fit)
        self.signs = directions(fit)[self.genes].to_numpy()
        self._power, self._observed = Power.of(learnt, observed, places, self.signs > 0), observed.of_genes(places)
        self._correlation = correlation_within(fit, places, self.signs)
        is_paired = np.zeros(len(observed.z))
        is_paired[rows[[has_pairs(words) for words in fit.studies.get("design", [""] * len(rows))]]] = 1
        self._worth = (1 - design.pair_correlation) ** (is_paired - design.paired)  # beside each fitted study
        if model is None:
            if design.pair_correlation != PAIR_CORRELATION and (is_paired == design.paired).all():
                which = "all have" if design.paired else "all lack"
                notify(f"The pair correlation changes nothing: the fitted studies and the planned one {which} pairs.")
            for doubt in doubts(fit):
                notify(doubt)

    def power(self, weight: float) -> np.ndarray:
        return self._power.of_genes(weight * self._worth[None])[:, 0].astype(float)

    def usual_power(self, weight: float) -> np.ndarray:
        return usual_power(self._observed, weight * self._worth)

    def count(self, weight: float, among: np.ndarray | None = None) -> Count:
        """``among`` is a mask of the genes, for a part of them."""
        if among is None:
            return self._power.confirmed(weight * self._worth, self._correlation)
        correlation = correlation_within(self.fit, chosen_genes(self.fit, self.genes[among])[1], self.signs[among])
        return self._power.of_some(among).confirmed(weight * self._worth, correlation)

    @property
    def searched(self) -> list[Design]:
        """Each size up to 100, and then those about 1% apart."""
        sizes = np.geomspace(2, LARGEST_CLASS, round(100 * math.log(LARGEST_CLASS / 2))).round().astype(int)
        return [self.design.of_size(int(size)) for size in np.unique(sizes)]

    def of_genes(self, wanted: float) -> pd.DataFrame:
        designs, weight = self.searched, self.design.weight
        chances = self._power.of_genes(np.outer([one.weight for one in designs], self._worth))
        is_enough = chances >= _checked(wanted)
        first, is_reached = is_enough.argmax(axis=1), is_enough.any(axis=1)
        table = pd.DataFrame(
            {
                "gene": self.genes,
                "direction": np.where(self.signs > 0, "up", "down"),
                "power": self.power(weight),
                "usual_power": self.usual_power(weight),
            }
        )
        for name in ("cases", "controls"):
            needed = np.array([getattr(one, name) for one in designs])[first]
            table[f"{name}_needed"] = pd.Series(needed, dtype="Int64").where(is_reached)
        table["best_power"] = chances[:, -1].astype(float)
        return with_symbols(self.fit, labelled_by(table, "gene"))

    def of_list(self, designs: Sequence[Design]) -> pd.DataFrame:
        rows = []
        for one in designs:
            count, usual = self.count(one.weight), self.usual_power(one.weight).sum()
            rows.append((one.cases, one.controls, len(self.genes), count.expected, *count.range, usual))
        return pd.DataFrame(rows, columns=["cases", "controls", "genes", "expected", "lower", "upper", "usual"])

    def needed(self, wanted: float) -> Design | None:
        """The least size at which that share of the list is expected to be confirmed."""
        designs = self.searched
        shares = self._power.of_list(np.outer([one.weight for one in designs], self._worth))
        return next((one for one, share in zip(designs, shares, strict=True) if share >= _checked(wanted)), None)


def list_at_sizes(
    fit: Results,
    genes: Genes,
    cases: int | Sequence[int],
    controls: int | Sequence[int],
    paired: bool,
    pair_correlation: float,
) -> pd.DataFrame:
    try:
        sizes = np.broadcast_arrays(*(np.array(given, object).ravel() for given in (cases, controls)))
    except ValueError:
        raise InputError("cases and controls must be lists of one length, or one of them a single number.") from None
    if not (designs := [Design(one, other, paired, pair_correlation) for one, other in zip(*sizes, strict=True)]):
        raise InputError("cases or controls is empty. Give one size or more.")
    return Planner(fit, called_genes(fit) if genes is None else genes, designs[0]).of_list(designs)


def with_symbols(fit: Results, table: pd.DataFrame) -> pd.DataFrame:
    """A table by gene with a column ``symbol``, if the fit knows symbols that are not its ids."""
    labels = gene_labels(fit)
    return table if labels.equals(fit.genes["gene"]) else table.assign(symbol=labels[table.index])


def doubts(fit: Results) -> list[str]:
    found = [] if fit.converged else ["The fit had not converged, so its lists may still change."]
    if fit.settings.by:
        found.append(
            f"The forecast is for a study like a random one of the run's, whatever its {fit.settings.by!r}. For one "
            "group alone, fit only that group's studies."
        )
    if len(unsized := fit.studies["study"][fit.studies["cases"].isna()]):
        found.append(
            f"The fit was not told the sample sizes of {some(unsized)}, and inferred or assumed them. If it erred, "
            "the sizes here are off by the same factor. Fit again with --sample-sizes to be sure."
        )
    return found


def _checked(wanted: float) -> float:
    if not (isinstance(wanted, Real) and 0 < wanted < 1):
        raise InputError(f"wanted must be a chance between 0 and 1, such as 0.8, not {wanted!r}.")
    return wanted

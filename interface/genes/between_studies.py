"""The between-study model of a fit: what it is told, how it is stored, and draws from it."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from crossde.errors import InputError, nearest, notify, require_whole, some
from crossde.genes.results import Results, posterior_of
from crossde.inference.between_studies import forecast
from crossde.inference.between_studies.forecast import Observed
from crossde.inference.between_studies.learning import Learnt, Studies, learn
from crossde.inference.between_studies.members import Deviations, Members, within_rows
from crossde.models.effect_grid import USUAL_CHANCE_CORRELATION, EffectGrid
from crossde.models.evidence import Evidence
from crossde.models.frequentist.genes.pooled_test import PooledTest
from crossde.models.statistics import statistics_named
from crossde.studies.evidence import evidence_of_statistics

Genes = str | Iterable[str] | Iterable[bool] | None  # ids or a mask; None is all

GROUP = "between_studies"
_MOST_VALUES = 10**9  # 8 GB
_DIMENSIONS = {
    **dict.fromkeys(Observed._fields, ("study", "gene")),
    **dict.fromkeys(("scale", *Studies._fields, *Members._fields), ("study",)),
    **dict.fromkeys(("lean", "mean", "spread", "varies"), ("node",)),
    "kinds": ("node", "kind"),
    "prior_counts": ("kind",),
    "own_sizes": ("size",),
    "own_weights": ("study", "size"),
    "weights": ("resample", "kind"),
}


class BetweenStudies(NamedTuple):
    """Its studies are rows: a cluster of dependent studies is one, and so is each other study."""

    observed: Observed
    learnt: Learnt
    rows: np.ndarray  # (study,)
    deviations: Deviations | None = None  # if there are clusters

    @classmethod
    def of(cls, own: Evidence, z: np.ndarray, chance_correlation: np.ndarray | float) -> "BetweenStudies":
        """``z`` may come from a more robust test than that of the studies' ``own`` estimates."""
        values = np.where(np.isnan(own.z + z), np.nan, [z, own.estimate, own.se, own.weight])
        observed = Observed(*values.astype(np.float32))  # as they are stored
        learnt = learn(observed.z.astype(float), np.nanmedian(own.weight, axis=1), chance_correlation)
        return cls(observed, learnt, np.arange(len(z)))

    @classmethod
    def of_test(cls, own: Evidence, test: PooledTest, chance: np.ndarray) -> "BetweenStudies":
        """``chance`` is the rows' ``chance_correlations``."""
        clusters, members = test.clusters, test.clusters.members
        if len(members) == len(clusters.rows):
            return cls.of(own, np.where(test.weight > 0, test.own_z, np.nan), chance)
        weight = np.where(np.isnan(own.z) | (test.weight == 0), 0, own.weight)
        z, of_rows = clusters.by_row(test.own_z, weight, test.correlation)
        z, of_rows = np.where(of_rows > 0, [z, of_rows], np.nan)
        estimate, se = clusters.estimates(own, test.correlation)
        unknown = np.full(z.shape, np.nan)
        model = cls.of(Evidence(estimate, se, z, unknown, unknown, of_rows), z, chance)
        single, deviations = within_rows(members, own.estimate, own.se, own.weight, np.array([estimate, se]))
        return cls(model.observed, model.learnt._replace(members=single), clusters.rows, deviations)

    def as_group(self, studies: list[str], genes: pd.Index) -> xr.Dataset:
        grid, of_studies, weights, _, members = self.learnt
        values = self.observed._asdict() | grid._asdict() | of_studies._asdict() | {"weights": weights}
        names = {"study": studies, "gene": genes.to_numpy(object)}
        if members is None or self.deviations is None:
            return xr.Dataset({name: (_DIMENSIONS[name], x) for name, x in values.items()}, names)
        values |= members._asdict()
        by_row = xr.Dataset({name: (_DIMENSIONS[name], x) for name, x in values.items()}).rename_dims(study="row")
        by_study = {name: (("study", "gene"), x) for name, x in self.deviations._asdict().items()}
        return by_row.assign({**by_study, "rows": ("study", self.rows)}).assign_coords(names)

    @classmethod
    def stored_in(cls, fit: Results) -> "BetweenStudies":
        if (group := fit.groups.get(GROUP)) is None:
            notify(
                "This run was stored by an earlier version, without today's model of how studies differ. That was "
                "now fitted to the stored estimates, so what it says can differ from the run's own columns."
            )
            own = evidence_of_statistics(statistics_named(fit.groups["constant_data"]))
            return cls.of(own, own.z, USUAL_CHANCE_CORRELATION)
        observed, grid, of_studies = (
            [group[name].values for name in kind._fields] for kind in (Observed, EffectGrid, Studies)
        )
        learnt = Learnt(EffectGrid(*grid), Studies(*of_studies), group["weights"].values, True)
        if "rows" not in group:
            return cls(Observed(*observed), learnt, np.arange(group.sizes["study"]))
        members, deviations = ([group[name].values for name in kind._fields] for kind in (Members, Deviations))
        learnt = learnt._replace(members=Members(*members))
        return cls(Observed(*observed), learnt, group["rows"].values, Deviations(*deviations))


def _ids(genes: Genes, of_all: pd.Index) -> pd.Index:
    """Each once. A mask chooses by its own ids if it is a Series, and otherwise by the rows of the table."""
    genes = genes.index if isinstance(genes, pd.DataFrame) else genes  # some rows of fit.genes
    given = pd.Index(of_all if genes is None else list(genes) if pd.api.types.is_list_like(genes) else [genes])
    if given.inferred_type == "boolean":
        rows = genes.index if isinstance(genes, pd.Series) else of_all
        if len(given) != len(rows):
            raise InputError(f"As a mask, genes needs {len(rows):,} values, one for each gene, not {len(given):,}.")
        given = rows[given.to_numpy(bool, na_value=False)]
    return given.astype(str).unique()


def chosen_genes(fit: Results, genes: Genes) -> tuple[pd.Index, np.ndarray]:
    """Their ids, and their places in the stored arrays."""
    chosen = _ids(genes, fit.genes.index)
    places = fit.groups["constant_data"].get_index("gene").get_indexer(chosen)
    if len(absent := chosen[places < 0]):
        hint = f"Did you mean {nearest(absent[0], fit.genes.index)!r}?"
        raise InputError(f"The fit has no gene {some(absent)}; see fit.left_out. {hint}")
    if not len(chosen):
        raise InputError("genes is empty. Name one or more, or leave it out for all.")
    return chosen, places


def effect_draws(fit: Results, genes: Genes, draws: int, seed: int) -> xr.Dataset:
    require_whole("draws", draws, 1)
    require_whole("seed", seed, 0)
    (chosen, places), studies = chosen_genes(fit, genes), list(fit.studies["study"])
    if (size := draws * len(chosen) * (len(studies) + 2)) > _MOST_VALUES:
        raise InputError(f"Those draws would take {8e-9 * size:,.0f} GB. Name fewer genes, or ask for fewer draws.")
    observed, learnt, rows, deviations = BetweenStudies.stored_in(fit)
    generator = np.random.default_rng(seed)
    effect, mean, further = forecast.effect_draws(learnt, observed.of_genes(places), draws, generator)
    if deviations is not None:
        apart, sd = (values[:, places].T for values in deviations)
        effect = generator.normal(effect[..., rows] + apart, sd)
    by_gene = ("draw", "gene")
    drawn = xr.Dataset(
        {"effect": ((*by_gene, "study"), effect), "mean": (by_gene, mean), "new_study": (by_gene, further)},
        {"draw": np.arange(draws), "gene": chosen.to_numpy(object), "study": studies},
    )
    return posterior_of(fit).with_own_draws(fit, drawn, generator)

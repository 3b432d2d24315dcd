"""XDE's two posteriors, by chains and by the quick fit: their words, ArviZ groups and parts of the report.

The groups that have a value per draw and gene are computed on request, for a few draws.
"""

from typing import Any

import numpy as np
import xarray as xr

from crossde.errors import counted, notify
from crossde.genes import model_check
from crossde.genes.hyperparameters import chains_in_words, rows_of
from crossde.genes.lists import directions
from crossde.genes.results import Drawings, Posterior, Results
from crossde.inference.xde.checks import observed_statistics, replicates
from crossde.inference.xde.config import HYPERPARAMETERS
from crossde.inference.xde.log_prior import log_priors
from crossde.inference.xde.quick.approximation import LEAST_GENES
from crossde.models.statistics import Statistics, statistics_named
from crossde.settings.definition import Settings, kernel_config
from crossde.studies.evidence import evidence_of_statistics
from crossde.xde.likelihood import Groups, jacobian_group, log_likelihood_group, thinned
from crossde.xde.tables import correlation_matrix, factors_of


def _log_likelihood(groups: Groups, settings: Settings) -> xr.Dataset:
    data = _statistics(groups)
    if (jacobian := groups.get("jacobian")) is None:
        notify(
            "This run was stored by an earlier version, so its effects were worked out again from the fitted genes "
            "alone, and can differ a little from those of a new fit. Resume it before comparing it with one."
        )
        jacobian = jacobian_group(evidence_of_statistics(data), data, groups["constant_data"]["gene"].values)
    return log_likelihood_group(groups["posterior"], data, jacobian, settings.seed)


def predictive_groups(groups: Groups, settings: Settings) -> Groups:
    data, posterior, names = _statistics(groups), groups["posterior"], groups["constant_data"]
    draws = {name: posterior[name].values for name in HYPERPARAMETERS}
    replicated = replicates(np.random.default_rng(settings.seed), draws, np.ndindex(posterior["c2"].shape), data)
    return model_check.predictive_groups(
        observed_statistics(data), replicated, posterior, names["study"], names["gene"]
    )


def _statistics(groups: Groups) -> Statistics:
    return statistics_named(groups["constant_data"])


_LARGE_XI = 0.5


class _Xde(Posterior):
    template = "xde.html"

    def correlations(self, fit: Results) -> np.ndarray:
        return correlation_matrix(fit)

    def page(self, fit: Results) -> tuple[Drawings, dict[str, Any]]:
        from crossde.genes.views.model_plots import drawings  # matplotlib is slow to import

        return drawings(fit), {
            "structure": structure(fit),
            "large_xi": large_xi(fit),
            "changed": _changed_settings(fit.settings),
        }

    def log_prior(self, fit: Results) -> Groups:
        """Correlations that were made of factors are left out, since the model's prior was not theirs."""
        posterior = fit.groups["posterior"]
        draws = {name: posterior[name].values for name in map(str, posterior) if factors_of(fit, name) is None}
        found = log_priors(draws, kernel_config(fit.settings).priors, len(fit.studies))
        variables = {name: (("chain", "draw"), values) for name, values in found.items()}
        return {"log_prior": xr.Dataset(variables, {"chain": posterior["chain"], "draw": posterior["draw"]})}

    def pointwise(
        self, groups: dict[str, xr.Dataset], settings: Settings, draws: int, likelihood: bool, predictive: bool
    ) -> dict[str, xr.Dataset]:

        groups = thinned(groups, draws)
        groups |= {"log_likelihood": _log_likelihood(groups, settings)} if likelihood else {}
        return groups | (predictive_groups(groups, settings) if predictive else {})


class Chains(_Xde):
    title = "XDE fit"

    def convergence(self, fit: Results) -> str:
        more = f"Sample more: add --resume --draws {max(2 * fit.draws, 1000)} to the command, or raise draws in Python."
        faster = " The fast moves (--moves fast) reach the same posterior much sooner."
        return chains_in_words(fit, more + faster * (fit.settings.moves == "documented"))


class QuickFit(_Xde):
    title = "Quick XDE fit"

    def convergence(self, fit: Results) -> str:
        if fit.converged:
            return (
                "This quick fit is an approximation: the hyperparameters are at their posterior mode, which was found, "
                f"and no chains were run. {structure(fit) or 'Leave out --quick for the full posterior.'}"
            )
        cause = f"it needs {LEAST_GENES} genes" if len(fit.genes) < LEAST_GENES else "the posterior mode was not found"
        failure = f"This quick approximation CANNOT BE RELIED ON, since {cause}: run the full fit, without --quick."
        if not structure(fit):
            return failure
        advice = "That is slow with so many studies, so first check the audit for any to leave out."
        return f"{failure} {advice} {structure(fit)}"


def structure(fit: Results) -> str:
    """What a quick fit of many studies assumed of their correlations. Nothing for any other fit."""
    if (of_effects := factors_of(fit, "r")) is None:
        return ""
    of_levels = f" and {number} for the expression levels (rho)" if (number := factors_of(fit, "rho")) else ""
    given = [name for name in ("nu_r", "nu_rho") if getattr(kernel_config(fit.settings).priors, name) is not None]
    return (
        f"Since there are {len(fit.studies)} studies, the correlations between them were taken to come from "
        f"{counted(of_effects, 'factor')} for the effects (r){of_levels}, and not learnt pair by pair."
        + f" So {' and '.join(given)} had no effect."
        * bool(given)
    )


def large_xi(fit: Results) -> str | None:
    xi = rows_of(fit, "xi")["mean"].mean()
    if xi < _LARGE_XI or not directions(fit.genes).any():
        return None
    return (
        f"The model finds some difference, most often a tiny one, in {xi:.0%} of the genes. So prob_de is high for "
        "nearly all of them and does not pick out genes. Take the genes that are called or replicable. To ask for "
        "differences of a useful size, set --min-effect."
    )


def _changed_settings(settings: Settings) -> list[str]:
    values, defaults = settings.to_dict(), Settings().to_dict()["hyperparameters"]
    changed = [f"{name} = {value}" for name, value in values["hyperparameters"].items() if defaults.get(name) != value]
    return changed + [f"updates.{name} = 0 (frozen)" for name, count in values["updates"].items() if count == 0]

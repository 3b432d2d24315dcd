"""Simulation-based calibration (Talts et al. 2018): on data from a model, the truth ranks uniformly among the draws."""

from dataclasses import replace
from typing import NamedTuple
from unittest import mock

import jax
import numpy as np
import pandas as pd
from numpyro import handlers
from scipy import special, stats

from benchmarks.validation.prior_draws import PRIORS, design, draw_data, draw_parameters
from crossde.fdr.bayes import BINS
from crossde.inference import bayesian_lda, nuts, two_group
from crossde.inference.sparse_lda import fit_sparse
from crossde.inference.xde.config import HYPERPARAMETERS, KernelConfig
from crossde.inference.xde.driver import Driver
from crossde.inference.xde.gene_summary import Thresholds, s_values
from crossde.inference.xde.parameters import empirical_start
from crossde.models import sparse_contrasts as sparse_model
from crossde.models.frequentist.discriminant.scatter import pad
from crossde.models.two_group import binned_two_group, normals, split

RANK_BINS = 10


def randomised_rank(truth: np.ndarray, draws: np.ndarray, generator: np.random.Generator) -> np.ndarray:
    """In (0, 1), with draws on the first axis. Ties, as on a spike or at δ = 0, are broken at random."""
    below, equal = (draws < truth).sum(axis=0), (draws == truth).sum(axis=0)
    return (below + generator.random(np.shape(truth)) * (equal + 1)) / (len(draws) + 1)


def uniformity(ranks: pd.DataFrame) -> pd.Series:
    """A p-value per column, from the sum of squared normal scores and from their mean: width and shift."""
    scores = stats.norm.ppf(ranks)
    width = stats.chi2(len(ranks)).cdf((scores**2).sum(axis=0))
    shift = stats.norm.cdf(scores.sum(axis=0) / np.sqrt(len(ranks)))
    return pd.Series(np.minimum(1, 4 * np.min([width, 1 - width, shift, 1 - shift], axis=0)), ranks.columns)


class XdeCalibration(NamedTuple):
    ranks: pd.DataFrame  # a row per data set
    covered: np.ndarray  # per data set, the share of genes whose true effect ranks in (0.05, 0.95)
    wrong: np.ndarray  # per data set, the share of wrong signs among the calls


def xde(model: str, data_sets: int) -> XdeCalibration:
    """40 genes in three studies of 4 + 4 samples. One chain each, from the usual start, with the usual adaptation."""
    config, shape, generator = KernelConfig(model, priors=PRIORS), design(40, 4), np.random.default_rng(0)
    driver = Driver(config, shape, Thresholds(), warmup=200, thin=5, gene_chains=("Delta", "delta", "sigma2"))

    @jax.jit
    def simulate(number: jax.Array) -> tuple:
        parameters = draw_parameters(jax.random.key(number), shape, config)
        return parameters.to_sites(), draw_data(number.astype(np.uint64), parameters, shape)

    def effect(sites: dict) -> np.ndarray:
        delta, weight = sites["delta"][..., None] if config.shared else sites["delta"], shape.contrast_weight.T
        return np.sum(weight * 2 * delta * sites["Delta"] / np.sqrt(sites["sigma2"]), axis=-1) / weight.sum(axis=-1)

    rows, covered, wrong = [], [], []
    for number in range(data_sets):
        with jax.enable_x64(True):
            truth, data = jax.device_get(simulate(number))
        driver = replace(driver, data=data)
        run = driver.start([generator.integers(2**64, dtype=np.uint64)], [empirical_start(generator, data, config)])
        runs, blocks = zip(*driver.advance(run, driver.iterations_for(100)), strict=True)
        effects = effect({name: np.concatenate([block[name][0] for block in blocks]) for name in driver.gene_chains})
        of_effects = randomised_rank(effect(truth), effects, generator)
        ranks = {
            name: np.ravel(randomised_rank(truth[name], runs[-1].draws[name][0], generator))[0]
            for name in HYPERPARAMETERS
        }
        rows.append(ranks | {"effect": of_effects[0]})
        covered.append(np.mean(np.abs(of_effects - 0.5) < 0.45))
        wrong.append(wrong_share((effects > 0).mean(axis=0), (effects < 0).mean(axis=0), effect(truth))[0])
    return XdeCalibration(pd.DataFrame(rows), np.array(covered), np.array(wrong))


def wrong_share(up: np.ndarray, down: np.ndarray, truth: np.ndarray) -> tuple[float, int]:
    """Among the calls, and their number. A true zero counts as wrong, and no calls as none wrong."""
    called = s_values(1 - np.maximum(up, down)) < 0.05
    return float(np.sum(called & (np.sign(up - down) * truth <= 0)) / max(called.sum(), 1)), int(called.sum())


def _ranks_of(run: nuts.NutsRun, truth: dict, generator: np.random.Generator) -> dict:
    ranks = {name: randomised_rank(truth[name], run.draws[name].ravel()[::10], generator) for name in run.diagnoses}
    return ranks | {"converged": run.converged}


def mixture(data_sets: int, tests: int = 2000) -> pd.DataFrame:
    """Runs stop at the first check, and those that have not converged by then stay in."""
    generator, edges, rows = np.random.default_rng(0), np.linspace(-16, 16, BINS + 1), []
    midpoints = (edges[1:] + edges[:-1]) / 2
    for number in range(data_sets):
        with jax.enable_x64(True):
            trace = handlers.trace(handlers.seed(binned_two_group, number)).get_trace(midpoints, midpoints * 0)
            truth = {name: np.asarray(site["value"]) for name, site in trace.items()}
        weights, (means, sds) = (
            split(truth["weights"]),
            normals(truth["narrowing"], truth["skew"]),
        )
        part = generator.choice(len(weights), 3 * tests, p=weights / weights.sum())
        z = truth["delta"] + truth["sigma"] * generator.normal(means[part], sds[part])
        z = z[np.abs(z) < edges[-1]][:tests]
        counts, spread = np.histogram(z, edges)[0].astype(float), stats.iqr(z, scale="normal")
        with mock.patch.object(nuts, "CHECKS", nuts.CHECKS[:1]):
            rows.append(_ranks_of(two_group.sample(midpoints, counts, np.median(z), spread, number), truth, generator))
    return pd.DataFrame(rows)


def lda(data_sets: int, features: int = 20, sizes: tuple[int, ...] = (4, 5, 6)) -> pd.DataFrame:
    """Σ is drawn in full, so the test covers the algebra that integrates it out. Nothing is standardised."""
    generator, codes, rows = np.random.default_rng(0), np.repeat(np.arange(len(sizes)), sizes), []
    for number in range(data_sets):
        truth = dict(zip(bayesian_lda.HYPERPARAMETERS, generator.lognormal([4, 0, -1], [2, 1, 1.5]), strict=True))
        precision = stats.wishart(features - 1 + truth["dof"], np.eye(features) / (truth["dof"] * truth["scale"]))
        root = np.linalg.inv(np.linalg.cholesky(precision.rvs(random_state=generator)))
        white = truth["tau"] * generator.normal(size=(len(sizes), features))[codes] + generator.normal(
            size=(len(codes), features)
        )
        x = white @ root
        means = np.array([x[codes == code].mean(axis=0) for code in range(len(sizes))])
        _, lengths, axes = np.linalg.svd(x - means[codes])
        eigenvalues = pad(lengths[: len(codes) - len(sizes)] ** 2, features)
        basis = bayesian_lda.Basis(
            x.mean(axis=0),
            np.ones(features),
            axes,
            np.array(sizes, float),
            eigenvalues,
            (means - x.mean(axis=0)) @ axes.T,
        )
        with mock.patch.object(nuts, "CHECKS", nuts.CHECKS[:1]):
            rows.append(_ranks_of(bayesian_lda.sample(basis, number), truth, generator))
    return pd.DataFrame(rows)


def sparse_lda(data_sets: int, factors: int = 0, features: int = 500, sizes: tuple = (12, 15, 18)) -> pd.DataFrame:
    """The whole fit, from the values. With factors it plugs in their estimates, so it is exact only without."""
    generator, codes, rows = np.random.default_rng(0), np.repeat(np.arange(len(sizes)), sizes), []
    for number in range(data_sets):
        share = special.expit(generator.normal(*sparse_model.LOGIT_SHARE_PRIOR))
        tau, matters = (
            sparse_model.LEAST_TAU + generator.lognormal(*sparse_model.LOG_EXCESS_PRIOR),
            generator.random(features) < share,
        )
        omega = generator.lognormal(*sparse_model.LOG_OMEGA_PRIOR)
        scale = np.hypot(omega, tau * matters)
        x = (scale * generator.normal(size=(len(sizes), features)))[codes] + generator.normal(
            size=(len(codes), features)
        )
        x += generator.normal(size=(len(codes), factors)) @ generator.normal(0, 0.5, (factors, features))
        fit = fit_sparse(x * generator.lognormal(size=features), codes, np.ones(features, bool), number)
        truth = {"share": share, "tau": tau, "omega": omega}
        ranks = {name: randomised_rank(truth[name], fit.draws[name][::10], generator) for name in truth}
        # The truth of the gene that seems likeliest to matter, which is where errors would show.
        best = fit.inclusion.argmax()
        drawn = (generator.random(400) < fit.inclusion[best]).astype(float)
        ranks["top gene"] = randomised_rank(float(matters[best]), drawn, generator)
        rows.append(ranks | {"converged": not fit.shortfall})
    return pd.DataFrame(rows)

"""Expectation propagation (Minka 2001) for a share of the genes.

Write a gene's ν or Δ in study p as z_p times its prior sd, so that z is normal with the studies' correlation. Given z,
the cells are independent. So each cell's likelihood, with σ² integrated out, is a function of its own z_p, and is
replaced by a normal "site". A site is chosen so that z_p keeps the mean and variance that the true likelihood gives it
in its "cavity", which is what the prior and the other studies' sites say of it.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from crossde.inference.xde.gene_summary import GeneSummary, Thresholds, standard_deviation
from crossde.inference.xde.quick.cells import Cells, Observed
from crossde.inference.xde.quick.coordinates import Layer, Point
from crossde.inference.xde.quick.correlation import FactorPrior, FreePrior
from crossde.inference.xde.quick.quadrature import Nodes, expect, normalised, single

_DAMPING = 0.8


class Prior(NamedTuple):
    """A layer, with what every share of the genes needs of its correlation."""

    layer: Layer
    correlation: FreePrior | FactorPrior

    @classmethod
    def of(cls, layer: Layer) -> "Prior":
        return cls(layer, layer.form.at(layer.partials))


class Sites:
    """One layer's sites.

    After ``visit`` it also holds the genes' normal posterior, and each cell's terms at the nodes.
    """

    def __init__(self, observed: Observed, layer: Layer, log_sigma2: np.ndarray) -> None:
        self.observed, self.layer = observed, layer
        prior_sd = np.exp(layer.log_scale[:, None] + layer.power[:, None] / 2 * log_sigma2)
        precision = observed.known / (np.exp(log_sigma2) * observed.variance)
        self.precision, self.information = precision * prior_sd**2, precision * prior_sd * observed.value

    def visit(self, prior: Prior, nodes: Nodes, points: np.ndarray, sigma2: np.ndarray) -> np.ndarray:
        """The cells' log likelihood at the nodes."""
        # The sites are in units of the prior sd, so they follow its change.
        log_scale, power = prior.layer.log_scale - self.layer.log_scale, prior.layer.power - self.layer.power
        stretch = np.exp(log_scale[:, None] + power[:, None] / 2 * nodes.mean)
        self.layer, self.precision, self.information = (
            prior.layer,
            self.precision * stretch**2,
            self.information * stretch,
        )
        self._find_cavities(prior)
        value, variance, known = self.observed
        self.prior_sd = np.exp(single(self.layer.log_scale) + single(self.layer.power / 2) * points)
        self.noise = sigma2 * variance
        spread = np.square(self.prior_sd) * self.cavity_variance + self.noise
        residual = value - self.prior_sd * self.cavity_mean
        pull = residual / spread
        self.noise_share = self.noise / spread
        self.slope = self.prior_sd * pull  # of the log likelihood, in the cavity's mean
        return (np.log(spread) + residual * pull) * (-0.5 * known)

    def _find_cavities(self, prior: Prior) -> None:
        precision, information = self.precision, self.information
        self.joint = joint = prior.correlation.given(precision, information)
        variance = joint.variance
        left = (1 - precision * variance).clip(1e-12)
        mean = (joint.mean - information * variance) / left
        self.cavity_mean, self.cavity_variance = mean.astype(np.float32), (variance / left).astype(np.float32)
        of_sites = np.log(left) + information**2 * variance + left * mean * (2 * information - precision * mean)
        # Added to the cells' log likelihoods in their cavities, this gives the gene's.
        self.correction = 0.5 * (np.sum(joint.mean * information - of_sites, axis=0) - joint.log_det)

    def update(self, points: np.ndarray, weights: np.ndarray, on: np.ndarray | float) -> list[np.ndarray]:
        """New sites, and the genes' gradients. A cell follows z with the probability ``on``."""
        share, mean, variance = on * self.observed.known, self.cavity_mean, self.cavity_variance
        slope, squared = expect(weights, self.slope), np.square(self.slope)
        spread = share * expect(weights, np.square(self.slope - slope)) + share * (1 - share) * slope**2
        # The share of the cavity's variance that the cell leaves. A site that added variance could make it infinite.
        left = (1 - share + share * expect(weights, self.noise_share).astype(float) + variance * spread).clip(1e-9, 1)
        precision = (1 / left - 1) / variance
        self.precision += _DAMPING * (precision - self.precision)
        self.information += _DAMPING * (share * slope / left + precision * mean - self.information)

        of_scale = weights * (self.slope * mean + squared * variance + (self.noise_share - 1))
        scale_score = share * of_scale.sum(axis=0)
        bend = (scale_score - share * slope * mean) / variance  # since the scale moves the cavity's mean and its sd
        return [scale_score, share / 2 * expect(of_scale, points), self.joint.scores(share * slope, bend)]


class Genes:
    def __init__(self, cells: Cells, start: Point, is_shared: bool) -> None:
        self.cells, self.is_shared, self.of_sigma2 = cells, is_shared, start.sigma2
        typical = start.sigma2.mean[:, None]
        mean = np.log((cells.squares + typical) / (cells.degrees + 1))
        self.nodes = Nodes(mean, np.sqrt(2 / (cells.degrees + 2 * np.exp(start.sigma2.log_shape)[:, None] + 1)))
        self.Delta = Sites(cells.shift, start.Delta, mean)
        self.nu = None if start.nu is None else Sites(cells.level, start.nu, mean)

    def sweep(self, point: Point, of_Delta: Prior, of_nu: Prior | None, keep: bool = False) -> np.ndarray:
        """Refresh every site once, and return the (coordinate, gene) gradients.

        With ``keep``, the terms at the nodes stay for the summaries.
        """
        if isinstance(of_Delta.correlation, FactorPrior):  # that search's steps are too long for the nodes to follow
            self.nodes, self.of_sigma2 = self.nodes.carried(self.of_sigma2, point.sigma2), point.sigma2
        cells, Delta, nu, points = self.cells, self.Delta, self.nu, self.nodes.points
        sigma2 = np.exp(points)
        excess = point.sigma2.excess(points, sigma2)
        rest = point.sigma2.log_density(excess) - 0.5 * (cells.degrees * points + cells.squares / sigma2)
        if nu is not None and of_nu is not None:
            rest += nu.visit(of_nu, self.nodes, points, sigma2)
        if_on, log_on = normalised(rest + Delta.visit(of_Delta, self.nodes, points, sigma2))
        value, _, known = cells.shift
        if_off, log_off = normalised(
            rest + (points + np.log(cells.shift.variance) + value**2 / Delta.noise) * (-0.5 * known)
        )

        logit_xi, log_ratio = point.logit_xi[:, None], (log_on - log_off).astype(float)
        if self.is_shared:
            log_odds = logit_xi + log_ratio.sum(axis=0) + Delta.correction
            self.all_off = special.expit(-log_odds[0])
        else:
            log_odds = logit_xi + log_ratio
            log_all_off = np.sum(known * special.log_expit(-log_odds), axis=0) - Delta.correction
            self.all_off = np.exp(log_all_off.clip(max=0))
        self.on = special.expit(log_odds).astype(np.float32)
        weights = if_off + self.on * (if_on - if_off)

        scores = point.sigma2.scores(weights, sigma2, excess, cells.present)
        if self.is_shared:
            scores += [self.on * rows for rows in Delta.update(points, if_on, 1.0)]
        else:
            scores += Delta.update(points, if_on, self.on)
        scores.append(self.on - special.expit(logit_xi))
        if nu is not None:
            scores += nu.update(points, weights, 1.0)
        self.nodes = self.nodes.following(points, weights)
        if keep:
            self.points, self.if_on = points, if_on
        for sites in () if keep else filter(None, (Delta, nu)):
            del sites.prior_sd, sites.noise, sites.noise_share, sites.slope, sites.joint
        return np.concatenate(scores, dtype=float)


_SIGN_DRAWS = 200


def summarise(genes: Genes, pooling: np.ndarray, thresholds: Thresholds) -> GeneSummary:
    """The genes' summary, after a sweep that kept its terms.

    In the shared model, moments are first those given δ = 1.
    """
    sites, weights, known = genes.Delta, genes.if_on.astype(float), genes.cells.shift.known
    of_gene, of_cell = (genes.on[0].astype(float), 1.0) if genes.is_shared else (1.0, genes.on.astype(float))
    mean, variance = sites.cavity_mean.astype(float), sites.cavity_variance.astype(float)
    z_mean, z_variance = mean + known * variance * sites.slope, variance * (1 - known + known * sites.noise_share)
    z_square = z_mean**2 + z_variance
    mean_of_z = of_cell * expect(weights, z_mean) + (1 - of_cell) * mean
    sd_of_z = standard_deviation(mean_of_z, of_cell * expect(weights, z_square) + (1 - of_cell) * (mean**2 + variance))

    def moments(unit: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The mean and mean square of δ × unit × z, per study and pooled. Studies covary only through z."""
        scaled = of_cell * weights * unit
        first, second = expect(scaled, z_mean), expect(scaled * unit, z_square)
        along = pooling * (expect(scaled, z_square) - first * mean_of_z) / sd_of_z.clip(1e-12)
        pooled, own = np.sum(pooling * first, axis=0), np.sum(pooling**2 * (second - first**2), axis=0)
        spread = own + sites.joint.between(along)
        return first, second, pooled, pooled**2 + spread.clip(1e-3 * own)

    diff, diff_square = (of_gene * x for x in moments(2.0 * sites.prior_sd)[:2])
    effect, effect_square = (of_gene * x for x in moments(2.0 * sites.prior_sd * np.exp(-0.5 * genes.points))[2:])

    # The pooled effect is 0, or else taken as normal.
    differs = of_gene if genes.is_shared else np.maximum(1 - genes.all_off, np.max(known * of_cell, axis=0))
    same = genes.all_off if genes.is_shared else np.minimum(genes.all_off, 1 - differs + 1e-7)
    given = [x / np.maximum(differs, 1e-300) for x in (effect, effect_square)]
    not_up, not_down = (
        same
        + differs * special.ndtr((thresholds.min_effect - side * given[0]) / standard_deviation(*given).clip(1e-12))
        for side in (1, -1)
    )
    signed = expect(weights, z_mean)
    de, concordant, discordant = _sign_patterns(
        genes, signed / standard_deviation(signed, expect(weights, z_square)).clip(1e-12), thresholds
    )
    return GeneSummary(
        effect,
        standard_deviation(effect, effect_square),
        not_up,
        not_down,
        of_gene * de,
        of_gene * concordant,
        of_gene * discordant,
        diff,
        standard_deviation(diff, diff_square),
        of_gene * of_cell * signed,
        of_gene * of_cell * np.ones(diff.shape),
    )


def _sign_patterns(genes: Genes, score: np.ndarray, thresholds: Thresholds) -> list[np.ndarray]:
    """The probabilities of differing, agreeing and disagreeing, from the same few draws for every gene."""
    studies, generator = len(score), np.random.default_rng(0)
    draws, least = (
        genes.Delta.joint.standard_draws(generator, _SIGN_DRAWS // 2),
        -score.T[:, :, None].astype(np.float32),
    )
    rises = np.concatenate([draws > least, draws < -least], axis=2)  # each draw, and its mirror image
    on = (genes.cells.shift.known > 0).T[:, :, None]
    if not genes.is_shared:
        grid = np.tile((np.arange(_SIGN_DRAWS, dtype=np.float32) + 0.5) / _SIGN_DRAWS, (studies, 1))
        on = on & (generator.permuted(grid, axis=1) < genes.on.T[:, :, None])
    total, rising = on.sum(axis=1, dtype=np.int8), (on & rises).sum(axis=1, dtype=np.int8)
    discordant = (rising > 0) & (rising < total)
    return [
        x.mean(axis=1) for x in (total >= thresholds.n_diff, ~discordant & (total >= thresholds.n_conc), discordant)
    ]

"""The genes' posteriors, from their sites."""

import numpy as np
from scipy import special

from crossde.inference.xde.gene_summary import GeneSummary, Thresholds, standard_deviation
from crossde.inference.xde.quick.propagation import Genes
from crossde.inference.xde.quick.quadrature import expect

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

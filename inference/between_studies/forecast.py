"""What the between-study model says of each gene, as log fold changes: in these studies, on average, and in the next.

The model works on z-scores. Each study's own estimate says what log fold change a unit of z stands for, in that gene.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from crossde.inference.between_studies.learning import Learnt, likelihood, log_tables
from crossde.inference.between_studies.members import Members
from crossde.models.effect_grid import SPACING, Bins
from crossde.models.frequentist.genes.agreement import NOMINAL_Z

_GENES_PER_CHUNK = 1024  # their nodes stay in the processor's cache
_TAIL, _BISECTIONS = 0.025, 12


class Observed(NamedTuple):
    """What the model is told, as (study, gene), with NaN where a study lacks the gene."""

    z: np.ndarray
    estimate: np.ndarray
    se: np.ndarray
    weight: np.ndarray

    def of_genes(self, genes: np.ndarray | slice) -> "Observed":
        return Observed._make(values[:, genes] for values in self)


class Forecast(NamedTuple):
    """For each gene."""

    up: np.ndarray  # the chance that its mean over studies of this kind is above the least change that counts
    down: np.ndarray
    mean: np.ndarray
    mean_lower: np.ndarray
    mean_upper: np.ndarray
    tau: np.ndarray
    pooled: np.ndarray  # over the studies that measured it, by their weights
    pooled_sd: np.ndarray
    next_up: np.ndarray  # the chance that a further study's estimate is positive
    next_lower: np.ndarray  # of a 95% interval for that study's true log fold change
    next_upper: np.ndarray


class _Genes(NamedTuple):
    """Some genes' posterior, and their units."""

    own: Observed
    nodes: np.ndarray  # (gene, node)
    follows: list[np.ndarray]  # per study, (gene, node): the chance that it did not stray
    stray_variance: np.ndarray  # (study, gene): of a normal that stands for its own effects, at this z
    unit: np.ndarray  # (study, gene): the log fold change of one unit of z
    own_unit: np.ndarray  # (study, gene): that of a further study's own variation, as the studies together suggest
    novelty: np.ndarray  # (gene,): 1/P. So few studies show only roughly how far, and in what way, a further one varies
    slope: np.ndarray  # (gene,): the mean log fold change of one unit of μ
    log_sd: np.ndarray  # (gene,): how uncertain that is, since the studies are only a sample

    def in_study(self, learnt: Learnt, study: int) -> tuple[tuple[np.ndarray, np.ndarray], ...]:
        """The mean and variance of the study's true log fold change: as (gene, node) if it follows, and if not."""
        unit, estimate, se = (x[study, :, None].astype(np.float32) for x in (self.unit, self.own.estimate, self.own.se))
        estimate, noise = np.nan_to_num(estimate), np.nan_to_num((se / unit) ** 2, nan=1e20)

        def updated(mean: np.ndarray | float, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            pull = variance / (variance + noise)
            return unit * mean + pull * (estimate - unit * mean), pull * (noise * unit**2)

        mean, variance = (values.astype(np.float32) for values in learnt.following(study))
        return updated(mean, variance), updated(0, self.stray_variance[study, :, None].astype(np.float32))


def node_chances(learnt: Learnt, tables: list[np.ndarray], places: np.ndarray) -> np.ndarray:
    """The (gene, node) posterior. The arguments are as for ``likelihood``."""
    nodes = learnt.node_posterior(likelihood(tables, places)[0])
    if len(tables) == 1:  # one study cannot tell a general effect from one of its own, so they get even odds
        return (nodes + (np.arange(nodes.shape[1], dtype=nodes.dtype) == nodes.shape[1] - 1)) / 2
    return nodes


def _chunks(learnt: Learnt, observed: Observed) -> Iterator[_Genes]:
    bins, grid = Bins.of(observed.z), learnt.grid
    ratios = [learnt.ratios(study, bins.centres) for study in range(len(observed.z))]
    tables, follows, stray_variances = log_tables(ratios), [], []
    for study, ratio in enumerate(ratios):
        follows.append((1 - learnt.stray(study) / np.vstack([ratio, np.ones(ratio.shape[1])])).astype(np.float32))
        parts = learnt.own_parts(study, bins.centres)
        kept = parts @ (1 / (1 + grid.own_squares)) / parts.sum(axis=1)
        stray_variances.append(np.append(1 / kept - 1, grid.own_weights[study] @ grid.own_squares))
    shown = grid.scale * learnt.studies.loading * (1 - learnt.studies.stray)
    for first in range(0, observed.z.shape[1], _GENES_PER_CHUNK):
        genes = slice(first, first + _GENES_PER_CHUNK)
        own, places = observed.of_genes(genes), bins.places[:, genes]
        # It is the standard error, unless ranks or few samples keep z from growing with the estimate.
        z, estimate, se = (values.astype(float) for values in own[:3])
        unit, studies = np.sqrt((se**2 + estimate**2) / (1 + z**2)), np.sum(~np.isnan(z), axis=0).clip(1)
        usual = np.nansum(unit * grid.scale[:, None], axis=0).clip(1e-12) / studies / grid.scale[:, None]
        unit = np.where(np.isnan(unit), usual, unit)
        slopes = unit * shown[:, None]
        scatter = slopes.var(axis=0) / (slopes.mean(axis=0) ** 2 + 1e-300) / (studies - 1).clip(1)
        yield _Genes(
            own,
            node_chances(learnt, tables, places),
            [table[row] for table, row in zip(follows, places, strict=True)],
            np.array([table[row] for table, row in zip(stray_variances, places, strict=True)]),
            unit,
            usual,
            1 / studies,
            slopes.mean(axis=0),
            np.sqrt(np.log1p(scatter) + np.log(SPACING) ** 2 / 12),  # a node also stands for its neighbourhood
        )


class Further(NamedTuple):
    """A further study's true z-score, as (study, node), if it is like the given one."""

    stray: np.ndarray
    mean: np.ndarray  # the next three hold unless it strays
    shared_variance: np.ndarray  # grows with μ
    own_variance: np.ndarray
    stray_variance: np.ndarray  # (study, 1)
    noise: np.ndarray  # (study, 1): the variance of its estimate. It is a single study, even if like a cluster

    @classmethod
    def of(cls, learnt: Learnt) -> "Further":
        grid, scale = learnt.grid, (learnt.grid.scale * learnt.studies.loading)[:, None]
        by_chance = (scale * (grid.lean - grid.mean)) ** 2  # it will lean as far, but either way
        noise, own, shared = (values[:, None] for values in learnt.members or Members.lone(len(scale)))
        return cls(
            np.array([learnt.stray(study) for study in range(len(scale))]),
            scale * grid.mean,
            (scale * grid.spread) ** 2 * (1 + shared) + shared * (scale * grid.mean) ** 2,
            (learnt.studies.own_variance[:, None] * (1 + shared) + own) * grid.varies + by_chance,
            (grid.own_weights @ grid.own_squares)[:, None] * (1 + shared) + own,
            noise,
        )


def next_leans(learnt: Learnt) -> np.ndarray:
    """As (study, node): by how much a further study like that one is more likely to go up than a coin."""
    new = Further.of(learnt)
    sd = np.sqrt(new.noise + new.shared_variance + new.own_variance)
    return (1 - new.stray) * (special.ndtr(new.mean / sd) - 0.5)


def forecast(learnt: Learnt, observed: Observed, least_change: float = 0.0) -> Forecast:
    """A further study is like a random one of all the studies, whether or not that one measured the gene."""
    means, new, parts = learnt.grid.mean, Further.of(learnt), []
    lean = next_leans(learnt)
    first, second = (1 - new.stray) * new.mean, (1 - new.stray) * (new.mean**2 + new.shared_variance)
    of_own = (1 - new.stray) * new.own_variance + new.stray * new.stray_variance
    for genes in _chunks(learnt, observed):
        nodes, stretch = genes.nodes.astype(float).T, np.sqrt(1 + genes.novelty)
        mean, mean_square = genes.slope * (means @ nodes), genes.slope**2 * (means**2 @ nodes)
        # These are (study, gene): moments of a further study's distance from the mean, if it is like that study.
        with_mean = genes.slope * genes.unit * (first * means @ nodes) - mean_square
        apart, own = genes.unit * (first @ nodes) - mean, genes.own_unit**2 * (of_own @ nodes)
        square = (
            genes.unit**2 * (second @ nodes)
            - 2 * with_mean
            - mean_square
            + own
            + genes.novelty * (own.mean(axis=0) - own)
        )
        centre = mean + stretch * apart
        variance = (mean_square + 2 * stretch * with_mean + stretch**2 * square) * np.exp(genes.log_sd**2) - centre**2
        up, down, lower, upper = _of_mean(genes, means, least_change)
        of_next = 0.5 + lean.mean(axis=0) @ nodes, *_interval(centre, np.sqrt(variance.clip(1e-300)))
        tau = np.sqrt(square.mean(axis=0).clip(0))
        parts.append([up, down, mean, lower, upper, tau, *_pooled(learnt, genes), *of_next])
    return Forecast._make(np.concatenate(parts, axis=1))


def _below(x: np.ndarray) -> np.ndarray:
    """The normal distribution function to within 0.0002, at a tenth of the cost. It serves the searches."""
    x = x.astype(np.float32)
    return 0.5 + 0.5 * np.tanh(x * (0.7978846 + 0.0356774 * x * x))


def _interval(centres: np.ndarray, sds: np.ndarray) -> np.ndarray:
    """The ends of the 95% interval of an even mixture of (study, gene) normals. It is lopsided if one shows little."""
    low, high = (centres - NOMINAL_Z * sds).min(axis=0), (centres + NOMINAL_Z * sds).max(axis=0)
    ends = np.tile((low + high) / 2, (2, 1))
    for halving in 0.5 ** np.arange(2, _BISECTIONS + 2):
        is_low = _below(((ends[:, None] - centres) / sds).clip(-10, 10)).mean(axis=1) < [[_TAIL], [1 - _TAIL]]
        ends += np.where(is_low, halving, -halving) * (high - low)
    return ends


def _of_mean(genes: _Genes, means: np.ndarray, least_change: float) -> tuple[np.ndarray, ...]:
    """The chances that the mean is beyond the least change, up and down; and the ends of its 95% interval."""
    sizes = np.unique(means[means > 0])
    up, down = (genes.nodes @ (sign * means[:, None] == sizes).astype(np.float32) for sign in (1, -1))
    sd = genes.log_sd[:, None]
    centres = np.log(genes.slope.clip(1e-300)[:, None] * sizes) - sd**2 / 2

    def beyond(mass: np.ndarray) -> np.ndarray:
        shares = special.ndtr((centres - np.log(least_change)) / sd) if least_change else 1.0
        return np.sum(mass * shares, axis=1, dtype=float).clip(0, 1)

    def end(near: np.ndarray, far: np.ndarray) -> np.ndarray:
        """Of the interval, on the side that has the mass ``near``."""
        is_near = near.sum(axis=1) > _TAIL
        mass, wanted = np.where(is_near[:, None], near, far), np.where(is_near, _TAIL, 1 - _TAIL)
        log_change, step = centres.mean(axis=1, keepdims=True), np.log(sizes[-1] / sizes[0]) / 2 + 3 * sd
        for halving in 0.5 ** np.arange(1, _BISECTIONS + 1):
            above = np.einsum("gs,gs->g", mass, _below((centres - log_change) / sd))
            log_change += np.where(above > wanted, halving, -halving)[:, None] * step
        return np.where(is_near, 1, np.where(mass.sum(axis=1) > wanted, -1, 0)) * np.exp(log_change[:, 0])

    return beyond(up), beyond(down), 0 - end(down, up), end(up, down)


def _pooled(learnt: Learnt, genes: _Genes) -> tuple[np.ndarray, np.ndarray]:
    """Given the node, the studies' effects are independent."""
    weight = np.nan_to_num(genes.own.weight)
    mean, variance = np.zeros((2, *genes.nodes.shape), np.float32)
    for study, share in enumerate((weight / weight.sum(axis=0).clip(1e-300)).astype(np.float32)[..., None]):
        (near, near_variance), (own, own_variance) = genes.in_study(learnt, study)
        follows, gap = genes.follows[study], near - own
        mean += share * (own + follows * gap)
        variance += share**2 * (own_variance + follows * (near_variance - own_variance + (1 - follows) * gap**2))
    centre = np.sum(genes.nodes * mean, axis=1, dtype=float)
    return centre, np.sqrt(np.sum(genes.nodes * (variance + (mean - centre[:, None]) ** 2), axis=1).clip(0))


def effect_draws(
    learnt: Learnt, observed: Observed, number: int, generator: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Log fold changes: in each study as (draw, gene, study), and their mean and a further study's as (draw, gene)."""
    new, count, parts = Further.of(learnt), len(observed.z), []
    for genes in _chunks(learnt, observed):
        rows = np.arange(len(genes.nodes))
        shape, effects = (number, len(rows)), []
        node = np.stack([_choices(chances, generator.random(number)) for chances in genes.nodes], axis=1)
        for study in range(count):
            near, own = genes.in_study(learnt, study)
            follows = generator.random(shape) < genes.follows[study][rows, node]
            mean, variance = (np.where(follows, a[rows, node], b[:, 0]) for a, b in zip(near, own, strict=True))
            effects.append(generator.normal(mean, np.sqrt(variance)))
        like, mean = generator.integers(count, size=shape), genes.slope * learnt.grid.mean[node]
        follows = generator.random(shape) >= new.stray[like, node]
        shared = follows * generator.normal(new.mean[like, node], np.sqrt(new.shared_variance[like, node]))
        other = np.where(generator.random(shape) < genes.novelty, generator.integers(count, size=shape), like)
        strays = np.where(other == like, ~follows, generator.random(shape) < new.stray[other, node])
        own = generator.normal(
            0, np.sqrt(np.where(strays, new.stray_variance[other, 0], new.own_variance[other, node]))
        )
        apart = genes.unit[like, rows] * shared + genes.own_unit[other, rows] * own - mean
        factor = generator.lognormal(-(genes.log_sd**2) / 2, genes.log_sd, shape)
        parts.append((np.stack(effects, axis=-1), factor * mean, factor * (mean + np.sqrt(1 + genes.novelty) * apart)))
    effect, mean, further = (np.concatenate(part, axis=1) for part in zip(*parts, strict=True))
    return effect, mean, further


def _choices(chances: np.ndarray, uniform: np.ndarray) -> np.ndarray:
    total = np.cumsum(chances, dtype=float)
    return np.searchsorted(total, uniform * total[-1])

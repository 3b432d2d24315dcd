"""The quick fit from start to end."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from crossde.inference.cores import thread_pool
from crossde.inference.xde.config import FLAT_NU, KernelConfig
from crossde.inference.xde.gene_summary import GeneSummary, Thresholds, pooling_weights
from crossde.inference.xde.quick.cells import Cells, Map, Observed, without_phi
from crossde.inference.xde.quick.coordinates import MOST_FREE_STUDIES, Coordinates, Form, Layer, Point
from crossde.inference.xde.quick.correlation import FactorForm, FreeForm
from crossde.inference.xde.quick.optimiser import GeneGradients, Optimum, find_mode, find_mode_by_secants
from crossde.inference.xde.quick.propagation import Genes, Prior, summarise
from crossde.inference.xde.quick.quadrature import GammaPrior
from crossde.models.statistics import Statistics, general, lacks_levels, of_genes, phi_cells

LEAST_GENES = 200  # with fewer, the hyperparameters are too uncertain for their mode to stand for them
MOST_FACTORS = 5  # of r. ρ gets one, since it hardly bears on the effects
_LEAST_STUDIES_FOR_FACTORS = 6
_CELLS_PER_SHARE = 16_000  # their terms stay in the processor's cache
_START_SPREAD = 2.0  # in posterior sds, so that R-hat can still show chains that fail to meet

Sites = dict[str, np.ndarray]


@dataclass(frozen=True)
class Approximation:
    genes: GeneSummary
    coordinates: Coordinates
    mode: Optimum
    of_phi: Optimum | None
    has_phi: np.ndarray  # per study
    state: Sites  # a typical value of each gene-level site

    @property
    def factors(self) -> dict[str, int]:
        """The number of factors of r and of rho, if they have any."""
        forms = {"r": self.coordinates.of_Delta, "rho": self.coordinates.of_nu}
        return {name: form.factors for name, form in forms.items() if isinstance(form, FactorForm)}

    @property
    def is_finite(self) -> bool:
        return all(np.isfinite(values).all() for values in self.genes)

    @property
    def is_reached(self) -> bool:
        return self.is_finite and self.mode.is_reached and (self.of_phi is None or self.of_phi.is_reached)

    def draws(self, generator: np.random.Generator, number: int, spread: float = 1.0) -> Sites:
        """Draws of the hyperparameters from the Laplace approximation, each with a leading axis of draws."""
        sites = self.coordinates.sites(self.mode.draws(generator, number, spread))
        studies = len(self.has_phi)
        vectors = self.of_phi.draws(generator, number, spread) if self.of_phi else np.zeros((number, 2 * studies))
        phi = GammaPrior(*(self.has_phi * part for part in np.split(vectors, 2, axis=1)))
        like = {"a": "b", "gamma2": "c2", "rho": "r", "tau2Rho": "tau2R"}
        flat = {name: np.full(sites[like[name]].shape, value) for name, value in FLAT_NU.items()}
        return flat | sites | {"lambda": phi.mean, "theta": phi.variance}

    def start(self, generator: np.random.Generator) -> Sites:
        """A state from which a chain can set out."""
        return self.state | {name: values[0] for name, values in self.draws(generator, 1, _START_SPREAD).items()}


def approximate(
    data: Statistics,
    config: KernelConfig,
    thresholds: Thresholds,
    on_step: Callable[[int], None] = lambda _: None,
    most_free: int | None = None,
) -> Approximation:
    """The quick fit. The result does not depend on the number of cores.

    ``on_step`` hears of each step. With more than ``most_free`` studies, r and ρ are made of factors from the outset.
    """
    found = _approximate(
        data, config, thresholds, on_step, has_factors=data.n_studies > (most_free or MOST_FREE_STUDIES)
    )
    if found.is_reached or found.factors or data.n_studies < _LEAST_STUDIES_FOR_FACTORS:
        return found
    # Small studies can leave their many pairs too loosely determined for the search.
    simpler = _approximate(data, config, thresholds, on_step, has_factors=True)
    return simpler if simpler.is_reached else found


def _approximate(
    data: Statistics, config: KernelConfig, thresholds: Thresholds, on_step: Callable[[int], None], has_factors: bool
) -> Approximation:
    count = -(-data.n_genes * data.n_studies // (2 * _CELLS_PER_SHARE)) * 2
    edges = np.linspace(0, data.n_genes, count + 1 if data.n_genes > 1000 else 2).astype(int)
    shares = [general(of_genes(data, slice(*ends))) for ends in itertools.pairwise(edges)]
    with thread_pool(initializer=lambda: np.seterr(all="ignore")) as pool:
        cells, of_phi = without_phi(shares, config.phi, pool.map)
        start = _moment_estimates(cells, config.shared, has_nu=not lacks_levels(data), has_factors=has_factors)
        coordinates = Coordinates(config, start.Delta.form, start.nu and start.nu.form)
        genes = {index: Genes(own, start, config.shared) for index, own in enumerate(cells)}
        mode = _mode(list(genes.values()), coordinates, start, pool.map, on_step)
        last = _priors(coordinates.point(mode.vector))

        def finish(index: int) -> tuple[GeneSummary, Sites]:
            share = genes.pop(index)  # so that its terms are freed once they are summarised
            share.sweep(*last, keep=True)
            summary = summarise(share, pooling_weights(shares[index]), thresholds)
            return summary, _typical_state(share, summary)

        summaries, states = zip(*pool.map(finish, range(len(shares))), strict=True)
    summary = GeneSummary._make(np.concatenate(parts, axis=-1) for parts in zip(*summaries, strict=True))
    state = {name: np.concatenate([part[name] for part in states]) for name in states[0]}
    return Approximation(summary, coordinates, mode, of_phi, phi_cells(data).any(axis=1), state)


def _priors(point: Point) -> tuple[Point, Prior, Prior | None]:
    return point, Prior.of(point.Delta), point.nu and Prior.of(point.nu)


def _mode(
    shares: list[Genes], coordinates: Coordinates, start: Point, each: Map, on_step: Callable[[int], None]
) -> Optimum:
    steps, places = itertools.count(1), coordinates.point(np.arange(len(start.vector)))

    def swept(vector: np.ndarray, reduced: Callable[[np.ndarray], Any]) -> list[Any]:
        on_step(next(steps))
        priors = _priors(coordinates.point(vector))
        return list(each(lambda share: reduced(share.sweep(*priors)), shares))

    def with_information(vector: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        scores = np.hstack(swept(vector, np.asarray))
        return scores, expected_information(shares, coordinates.point(vector), places, scores)

    problem = coordinates.log_prior, start.vector, coordinates.bounds, coordinates.prior_precision
    if isinstance(coordinates.of_Delta, FactorForm):
        return find_mode_by_secants(with_information, *problem)
    return find_mode(lambda vector: swept(vector, GeneGradients.of), *problem)


def _typical_state(genes: Genes, summary: GeneSummary) -> Sites:
    """A state near the mode.

    Each gene's δ, σ² and φ are scattered as in its posterior, since their priors' spreads are learnt from them.
    """
    generator, cells = np.random.default_rng(0), genes.cells
    noise = generator.standard_normal((2, *genes.nodes.mean.shape))
    delta = (generator.random(genes.on.shape) < genes.on).astype(np.int8)
    sites = {
        "sigma2": np.exp(genes.nodes.mean + genes.nodes.sd * noise[0]),
        "phi": np.exp(cells.log_phi.mean + cells.log_phi.sd * noise[1]),
        "nu": cells.level.value,
        "Delta": summary.diff / 2 / summary.de_in_study.clip(1e-30),
    }
    return {name: values.T.astype(float) for name, values in sites.items()} | {
        "delta": delta[0] if genes.is_shared else delta.T
    }


def _moment_estimates(shares: list[Cells], is_shared: bool, has_nu: bool, has_factors: bool) -> Point:
    def whole(parts: list[np.ndarray]) -> np.ndarray:
        return np.concatenate(parts, axis=1, dtype=float)

    squares, degrees = whole([cells.squares for cells in shares]), whole([cells.degrees for cells in shares])
    typical = squares.sum(axis=1) / degrees.sum(axis=1)
    sigma2 = (squares + typical[:, None]) / (degrees + 1)

    def layer(parts: list[Observed], most_factors: int) -> Layer:
        value, variance, known = (whole(list(field)) for field in zip(*parts, strict=True))
        scaled, noise = value / sigma2**0.25, np.sum(known * variance * sigma2**0.5, axis=1)
        scatter = scaled @ scaled.T + np.diag(0.1 * noise)
        sd = np.sqrt(np.diag(scatter))
        shrunk, studies = 0.95 * scatter / np.outer(sd, sd), len(sd)
        form: Form = FreeForm(studies)
        if has_factors:
            # Over the genes that two studies have in common, or else their platforms would count as factors.
            common = known @ known.T
            overlap = common.clip(1) / np.sqrt(np.outer(*[np.diag(common)] * 2))
            correlation = (scatter / np.outer(sd, sd) / overlap).clip(-1, 1)
            shrunk, form = (
                0.95 * correlation,
                FactorForm.enough_for(correlation, np.median(common).clip(1), most_factors),
            )
        partials = form.partials_of(shrunk + 0.05 * np.eye(studies))
        return Layer(np.log(sd / np.sqrt(known.sum(axis=1))), np.full(studies, 0.5), partials, form)

    return Point(
        GammaPrior(np.log(typical), np.full(len(typical), 0.5)),
        layer([cells.shift for cells in shares], MOST_FACTORS),
        np.zeros(1 if is_shared else len(typical)),
        layer([cells.level for cells in shares], 1) if has_nu else None,
    )


_SAMPLED_GENES = 200  # each says something of every pair of its studies, so a few are enough to steer by


def expected_information(shares: Sequence[Genes], point: Point, places: Point, scores: np.ndarray) -> np.ndarray:
    """The information after a sweep, with σ², Δ and ν taken as unrelated. ``places`` numbers the coordinates.

    The priors of σ² and δ are not normal, so theirs comes from the (coordinate, gene) ``scores``, study by study.
    """
    is_shared = shares[0].is_shared
    of_delta = [places.logit_xi] if is_shared else [places.logit_xi, places.Delta.log_scale, places.Delta.power]
    information = _within_blocks(scores, np.transpose(places.sigma2)) + _within_blocks(scores, np.transpose(of_delta))

    known = np.hstack([share.cells.shift.known for share in shares])
    rarity = np.max(known / known.sum(axis=1, keepdims=True).clip(1), axis=0)  # so that small studies have genes too
    log_sigma2 = np.hstack([share.nodes.mean for share in shares])
    for name in ("Delta", "nu") if point.nu else ("Delta",):
        layer, own = getattr(point, name), np.concatenate(getattr(places, name)[:3])
        assert isinstance(layer.form, FactorForm)
        is_mixed = is_shared and name == "Delta"
        on = np.hstack([share.on[0] for share in shares]).astype(float) if is_mixed else np.ones(len(rarity))
        chosen, counts = _sample(on * rarity + 1e-300)
        precision = np.hstack([getattr(share, name).precision for share in shares])[:, chosen]
        prior = layer.form.at(layer.partials)
        information[np.ix_(own, own)] += prior.information(precision, log_sigma2[:, chosen], counts * on[chosen])
    return information


def _within_blocks(scores: np.ndarray, places: np.ndarray) -> np.ndarray:
    """The information that the gradients show within each row of the (block, coordinate) places, and else 0."""
    information, own = np.zeros((len(scores), len(scores))), scores[places]
    information[places[:, :, None], places[:, None]] = own @ own.swapaxes(1, 2)
    return information


def _sample(importance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Genes taken evenly along the running sum of their importance, and how many each stands for."""
    chance = np.minimum(_SAMPLED_GENES * importance / importance.sum(), 1)
    chosen = np.flatnonzero(np.diff(np.floor(np.cumsum(chance) + 0.5), prepend=0) > 0)
    return chosen, 1 / chance[chosen]

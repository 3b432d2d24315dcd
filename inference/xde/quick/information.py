"""The information on the hyperparameters that a model with factors expects."""

from collections.abc import Sequence

import numpy as np

from crossde.inference.xde.quick.coordinates import Point
from crossde.inference.xde.quick.factor_correlation import Factors
from crossde.inference.xde.quick.propagation import Genes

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
        assert isinstance(layer.form, Factors)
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

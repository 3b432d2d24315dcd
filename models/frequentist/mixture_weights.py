"""The weights of a mixture whose components are fixed. In NumPy, so that nothing is compiled."""

import numpy as np

_STEP_BACKS, _MOST_NEWTON_STEPS = 8, 60


def mixture_weights(
    likelihood: np.ndarray, counts: np.ndarray, prior_counts: np.ndarray, rounds: int, start: np.ndarray | None = None
) -> np.ndarray:
    """Climb towards the posterior mode by EM, with the squared extrapolation of Varadhan and Roland (2008).

    ``likelihood`` is (observation, component), and each of its rows stands for ``counts`` observations.
    ``prior_counts`` are positive, and are the parameters of a Dirichlet prior less 1.
    """
    counts, tiny = counts.astype(likelihood.dtype), np.finfo(likelihood.dtype).tiny

    def density(weights: np.ndarray) -> np.ndarray:
        return likelihood @ weights.astype(likelihood.dtype) + tiny

    def step(weights: np.ndarray) -> np.ndarray:
        expected = weights * ((counts / density(weights)) @ likelihood) + prior_counts
        return expected / expected.sum()

    def height(weights: np.ndarray) -> float:
        return float(np.sum(counts * np.log(density(weights)), dtype=float) + prior_counts @ np.log(weights))

    weights = np.full(len(prior_counts), 1 / len(prior_counts)) if start is None else start
    for _ in range(rounds):
        once = step(weights)
        twice = step(once)
        first, second = np.log(once / weights), np.log(twice * weights / once**2)
        reach = np.sqrt(np.sum(weights * first**2) / (np.sum(weights * second**2) + 1e-300))
        least, before, weights = height(twice), weights, twice
        for length in reach / 2.0 ** np.arange(_STEP_BACKS):
            if length <= 1:
                break
            # In logarithms, so that no weight can turn negative.
            leap = before * np.exp(np.clip(2 * length * first + length**2 * second, -10, 10))
            if height(trial := step(leap / leap.sum())) > least:
                weights = trial
                break
    return weights


def mixture_modes(
    likelihood: np.ndarray, counts: np.ndarray, prior_counts: np.ndarray, start: np.ndarray | None = None
) -> np.ndarray:
    """The mode itself, by Newton's method, for each row of ``counts`` and of ``prior_counts``. It suits few components.

    EM crawls where components are alike, and where it stopped would then decide the result.
    """
    likelihood = likelihood / likelihood.max(axis=1, keepdims=True)
    total, size = counts.sum(axis=1, keepdims=True) + prior_counts.sum(axis=1, keepdims=True), likelihood.shape[1]
    weights = np.broadcast_to(np.full(size, 1 / size) if start is None else start, prior_counts.shape)
    for _ in range(_MOST_NEWTON_STEPS):
        shares = likelihood * weights[:, None]
        shares /= shares.sum(axis=2, keepdims=True)
        weighted = shares.transpose(0, 2, 1) * counts[:, None]
        slope = weighted.sum(axis=2) + prior_counts - total * weights
        # A weight that is far too large is seen through its slope, since its own prior hardly curves.
        curvature = weighted @ shares + np.eye(size) * np.maximum(prior_counts, prior_counts - slope)[:, None]
        step = np.linalg.solve(curvature, slope[..., None])[..., 0]
        weights = weights * (1 + step / np.maximum(1, -step.min(axis=1, keepdims=True) / 0.9))
        weights /= weights.sum(axis=1, keepdims=True)
        if np.abs(step).max() < 0.01:
            break
    return weights

"""Finds a study whose effects are in another unit than the rest.

A unit stretches the effects and their noise alike. A stronger treatment stretches only the effects, and a noisier
platform mostly the noise.
"""

import numpy as np

from crossde.output.notices import Notice
from crossde.studies.alignment import Aligned
from crossde.studies.study import ResultTable

_COMPARED_GENES, _LEAST_GENES = 5000, 20
_LARGE = 0.95  # the quantile that stands for a study's effects
# The factor that counts as another scale lies between these, by how much the other studies differ among themselves.
# Samples show their scale, so only the larger counts for them, and their noise must differ by as much.
_FACTORS = np.log([2.5, 6])
_SPREADS = 3.5
_NOISE_FACTOR = np.log(1.8)


def scale_warnings(aligned: Aligned) -> list[Notice]:
    own, step = aligned.evidence, max(1, len(aligned.genes) // _COMPARED_GENES)
    effect, sd = np.abs(own.estimate[:, ::step]), (own.se * np.sqrt(own.weight))[:, ::step]
    is_known = np.isfinite(effect * sd)
    is_used = is_known & (is_known.sum(axis=0) >= max(2, len(effect) / 2))
    is_used = np.where(is_used.sum(axis=1, keepdims=True) >= _LEAST_GENES, is_used, is_known)
    sizes = {
        name: np.log(np.maximum([np.quantile(effect[at, rows], _LARGE), np.median(sd[at, rows])], 1e-300))
        for at, (name, rows) in enumerate(zip(aligned.named, is_used, strict=True))
        if rows.sum() >= _LEAST_GENES
    }
    found = []
    for name, size in sizes.items() if len(sizes) > 1 else ():
        others = np.array([one for other, one in sizes.items() if other != name])
        # Of two middle studies the nearer counts, so that one odd study of three does not make the others odd.
        low, high = (np.quantile(others, 0.5, axis=0, method=side) for side in ("lower", "higher"))
        of_effects, of_noise = size - size.clip(low, high)
        spread = 1.48 * np.median(np.abs(others[:, 0] - np.median(others[:, 0])))
        is_table = isinstance(aligned.named[name], ResultTable)
        least, least_noise = (np.clip(_SPREADS * spread, *_FACTORS), _NOISE_FACTOR) if is_table else _FACTORS[[1, 1]]
        if abs(of_effects) > least and np.sign(of_effects) * of_noise > least_noise:
            found.append(_warning(name, size[0] - np.median(others[:, 0]), is_table, len(others)))
    return found


def _warning(name: str, log_ratio: float, is_table: bool, others: int) -> Notice:
    way = "larger" if log_ratio > 0 else "smaller"
    fix = (
        f"If they are another logarithm, name it with --log-base {name}=e or =10; if slopes, give all in one unit. If "
        f"it only has far {'fewer' if log_ratio > 0 else 'more'} samples, add --sample-sizes {name}=CASES,CONTROLS."
        if is_table
        else "Check that its values are log2, and not another logarithm or standardised."
    )
    factor, rest = float(f"{np.exp(abs(log_ratio)):.2g}"), "study" if others == 1 else "studies"
    said = (
        f"Study {name!r} seems to be on another scale, or in another unit: its effects are about {factor:g} times "
        f"{way} than those of the other {rest}, and its errors are {way} too. The pooled fold changes would mix the "
        f"units. {fix}"
    )
    return Notice(said, "other scale", way, is_table, study=name)

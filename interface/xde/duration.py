"""How long a full fit will take, roughly, so that one of hours can say so before it starts."""

import math

from crossde.xde.settings import Settings, with_defaults_filled

# Fitted to the timings and lengths in docs/performance.md. It is meant to be right within a factor of about three.
_SECONDS_PER_GENE, _OF_STUDIES = 1.5e-6, 5  # of an iteration, on one core
_CUBIC_FROM = 20  # studies; with fewer, the cost grows with their square
_USUAL_DRAWS, _DRAWS_PER_STUDY = 1000, {"shared": 75, "per-study": 400}
_LONG_SECONDS = 3600


def expected_seconds(settings: Settings, genes: int, studies: int, cores: int, done: int = 0) -> float:
    """The time that the chains need on a CPU, beyond the ``done`` iterations of a run that is resumed."""
    settings = with_defaults_filled(settings)
    assert settings.warmup is not None and settings.max_draws is not None
    needed = max(_USUAL_DRAWS, _DRAWS_PER_STUDY[settings.model] * studies) if settings.moves == "fast" else math.inf
    iterations = settings.warmup + settings.thin * (settings.draws or min(needed, settings.max_draws))
    each = _SECONDS_PER_GENE * genes * max(1, studies / _OF_STUDIES) ** 2 * max(1, studies / _CUBIC_FROM)
    return max(iterations - done, 0) * each * math.ceil(settings.chains / cores)


def long_fit_warning(seconds: float, genes: int, studies: int) -> str | None:
    if seconds < _LONG_SECONDS:
        return None
    hours = max(2, round(seconds / 3600))
    length = f"{hours} hours" if hours < 48 else f"{round(hours / 24):,} days"
    return (
        f"A full fit of {genes:,} genes in {studies} studies is likely to take hours or more: roughly {length} on this "
        "machine. --quick (quick=True in Python) lists nearly the same genes in seconds or minutes."
    )

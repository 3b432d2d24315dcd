"""What an analysis found, in words. The terminal and the report share them."""

import numpy as np

from crossde.fdr.efron import DISCOVERY_FDR
from crossde.fdr.inputs import NARROWER
from crossde.fdr.methods import Findings

# Smaller departures from N(0, 1) hardly change a tail probability, however sure they are.
NEGLIGIBLE_DEPARTURE = 0.03
GOOD_EFDR, POOR_EFDR = 0.2, 0.4


def discoveries(analysis: Findings) -> str:
    found, alpha = analysis.methods["discoveries"], analysis.alpha
    return (
        f"Of {analysis.n_tests:,} tests, {found['p']:,} have p < {alpha:g}, where chance alone would give about "
        f"{alpha * analysis.n_tests:,.0f}. Benjamini–Hochberg keeps {found['bh']:,} "
        f"at a false discovery rate of {alpha * 100:g}%."
    )


def theoretical_null_fits(analysis: Findings) -> bool | None:
    if analysis.local is None or "mle" not in analysis.local.nulls.index:
        return None
    null = analysis.local.nulls.loc["mle"]
    departures = ((null["delta"], null["delta_error"]), (null["sigma"] - 1, null["sigma_error"]))
    return all(abs(departure) < max(3 * error, NEGLIGIBLE_DEPARTURE) for departure, error in departures)


def null_fit(analysis: Findings) -> str:
    fits = theoretical_null_fits(analysis)
    if fits is None or analysis.local is None:
        return (
            "Whether the theoretical null fits could not be checked, since no null could be estimated from these tests."
        )
    null = analysis.local.nulls.loc["mle"]
    centre = (
        f"the centre of the z-values has mean {null['delta']:z.3f} ± {null['delta_error']:.3f} and "
        f"sd {null['sigma']:.3f} ± {null['sigma_error']:.3f}"
    )
    if fits:
        return f"The theoretical null N(0, 1) fits: {centre}. The p-values can be taken at face value."
    if null["sigma"] < NARROWER:
        return (
            f"The theoretical null N(0, 1) does not fit: {centre}. Correlation can make it so narrow, but so can "
            "untested or low-count rows, and then an empirical null calls far too much. Drop any such rows. The "
            "p-values and their adjustments are too cautious if anything, so they are the safe choice."
        )
    lean = "too optimistic" if null["sigma"] > 1 else "too cautious"
    lean = (
        lean
        if abs(null["sigma"] - 1) > abs(null["delta"]) / 3
        else "too optimistic on one side and too cautious on the other"
    )
    return (
        f"The theoretical null N(0, 1) does not fit: {centre}. That often comes from correlation or confounding, "
        f"and then the p-values and their adjustments are {lean}. Prefer an empirical null, unless you expect most "
        "tests to have a small real effect."
    )


def local_discoveries(analysis: Findings) -> str | None:
    if analysis.local is None:
        return None
    rates = analysis.results["local_fdr"][analysis.discoveries("local_fdr")]
    start = f"Under the {analysis.local.null} null, {len(rates):,} tests have a local fdr below {DISCOVERY_FDR}"
    return f"{start}, and about {rates.mean():.0%} of them should be false." if len(rates) else f"{start}."


def power(analysis: Findings) -> str | None:
    local = analysis.local
    if local is None:
        return None
    if not local.bins["non_null"].any() or (local.p0 > 0.99 and not np.any(local.fdr < DISCOVERY_FDR)):
        return "Power cannot be judged, since there is next to no sign of non-null tests."
    grade = "good" if local.efdr < GOOD_EFDR else "moderate" if local.efdr < POOR_EFDR else "low"
    return (
        f"Power is {grade}: a typical non-null test has an fdr of {local.efdr:.3f} (Efdr), and about "
        f"{local.fdr_cdf[DISCOVERY_FDR]:.0%} of the non-nulls get below {DISCOVERY_FDR}. "
        f"With twice the samples, Efdr would be about {local.efdr_at(2):.2f}."
    )


def bayesian(analysis: Findings) -> str | None:
    bayes = analysis.bayes
    if bayes is None:
        return None
    if not bayes.converged:
        return "The Bayesian fdr has NOT CONVERGED: do not rely on its columns."
    called = analysis.discoveries("bayes_fdr")
    false = bayes.false_discoveries(called)
    listed = (
        f", of which about {false.mean:.0f} should be false ({false.lower:.0f} to {false.upper:.0f})"
        if called.any()
        else ""
    )
    share = (
        f"puts the share of nulls at {bayes.p0:.3f} (95% interval {bayes.p0_lower:.3f} to {bayes.p0_upper:.3f})"
        if bayes.identified
        else f"cannot identify the share of nulls, which is at most about {bayes.p0_upper:.3f}"
    )
    basis = (
        "assume independent tests; --correlation or --data widens them"
        if bayes.correlation is None
        else f"allow for a mean squared correlation of {bayes.correlation:.2g}"
    )
    return (
        f"The Bayesian model, with the {bayes.null} null, {share}. It calls {called.sum():,} tests{listed}. "
        f"The intervals {basis}."
    )


def paragraphs(analysis: Findings) -> list[str]:
    parts = (discoveries, null_fit, local_discoveries, power, bayesian)
    return [text for part in parts if (text := part(analysis))]

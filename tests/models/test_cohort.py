"""A study's scores as probabilities."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from crossde.models.frequentist.discriminant import cohort
from crossde.models.frequentist.discriminant.cohort import Coherence, Expectation, fit_cohort


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(0, 1000), st.floats(-1, 12), st.floats(0.05, 0.95), st.floats(0.01, 1000))
def test_probabilities_keep_the_order_and_treat_the_classes_alike(seed, separation, share, evidence):
    scores = np.sort(np.random.default_rng(seed).exponential(size=20))
    p, mirrored = (
        fit_cohort(x, Expectation(separation, 1, mix), cohort.CAUTIOUS).doubted(evidence).probabilities
        for x, mix in ((scores, share), (-scores, 1 - share))
    )
    assert (np.diff(p) >= -1e-12).all() and p[0] > 0 and p[-1] < 1
    np.testing.assert_allclose(p, 1 - mirrored, atol=1e-6)


def test_a_wide_class_is_less_often_taken_for_a_rare_one():
    generator, is_case = np.random.default_rng(0), np.arange(40) < 20
    studies = np.where(is_case, generator.normal(4, 2.2, (20, 40)), generator.normal(0, 0.6, (20, 40)))
    cautious, plain = (
        np.mean([fit_cohort(scores, Expectation(2.5, 1, 0.5), assumed).case_share for scores in studies])
        for assumed in (cohort.CAUTIOUS, cohort.PLAIN)
    )
    assert abs(cautious - 0.5) < abs(plain - 0.5)


def test_coherence_is_the_mean_correlation_of_the_turned_genes():
    generator, signs = np.random.default_rng(0), np.resize([1, -1], 8)
    z = generator.standard_normal((50, 8)) + np.outer(generator.standard_normal(50), signs)
    z /= z.std(axis=0)
    found = Coherence.of(np.column_stack([z, np.full(50, np.nan)]), np.append(signs, 5))
    assert found.correlation == pytest.approx(np.corrcoef((z * signs).T)[np.triu_indices(8, 1)].mean())
    assert found.genes == pytest.approx(8)


def test_one_gene_or_a_signature_that_never_moved_together_gives_no_evidence():
    z = np.random.default_rng(0).standard_normal((30, 10))
    assert Coherence.of(z[:, :1], np.ones(1)).evidence_of_failing(0.5) == pytest.approx(1)
    assert Coherence.of(z, np.ones(10)).evidence_of_failing(0.0) == pytest.approx(1)

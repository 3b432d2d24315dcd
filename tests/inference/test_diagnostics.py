import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from crossde.inference.diagnostics import diagnose
from crossde.inference.xde.checks import Convergence, next_check, r_hat_from_moments
from crossde.inference.xde.gene_summary import s_values


@pytest.fixture
def noise():
    return np.random.default_rng(0).random((4, 1000))


def test_each_part_of_the_rule_can_fail(noise):
    assert diagnose(noise).status == "converged"
    assert diagnose(noise[:, :60]).status == "lagging"
    assert diagnose(noise + 0.3 * np.eye(4)[:, :1]).r_hat > 1.01
    assert diagnose(noise + 0.3 * np.eye(4)[:, :1]).status == "lagging"
    assert diagnose(noise[:1]).status == "lagging"
    assert diagnose(noise[:, :2]).status == "lagging"
    assert diagnose(np.where(noise < 0.001, np.nan, noise)).status == "lagging"


def test_a_constant_passes_only_if_frozen_or_on_a_spike():
    ones = np.ones((4, 500))
    assert diagnose(ones).status == "lagging"
    assert diagnose(ones, frozen=True).status == "frozen"
    assert diagnose(ones, has_spikes=True).status == "on spike"
    assert diagnose(ones / 2, has_spikes=True).status == "lagging"


def test_the_spike_must_be_the_same_one_and_the_error_small(noise):
    assert diagnose(np.repeat([[0.0], [1], [1], [1]], 500, axis=1), has_spikes=True).status == "lagging"
    assert diagnose(np.where(noise < 0.03, 0.9, 1.0), has_spikes=True).status == "on spike"
    one_long_excursion = np.where(np.arange(1000) < 40, 0.0, 1.0) * np.ones((4, 1))
    assert diagnose(one_long_excursion, has_spikes=True).status == "lagging"


def test_a_well_mixed_parameter_that_is_often_on_a_spike_converges(noise):
    assert diagnose(np.minimum(5 * noise, 1), has_spikes=True).status == "converged"


def test_gene_check_sees_chains_that_disagree():
    mean = np.array([[0.0, 1.0, 1.0, 2.0], [0.0, 1.01, 3.0, 0.0]])
    r_hat = r_hat_from_moments(mean, mean**2 + [0, 1, 1, 0])
    assert r_hat == pytest.approx([1, 1, np.sqrt(3), np.inf], abs=1e-4)
    assert Convergence({}, r_hat[:2]).converged
    assert not Convergence({}, r_hat[:3]).converged


@given(st.integers(0, 100_000))
def test_checks_come_at_fixed_counts_wherever_a_run_resumes(draws):
    check = next_check(draws)
    assert check > draws
    assert next_check(check - 1) == check


@given(st.lists(st.sampled_from([0, 0.01, 0.2, 1]) | st.floats(0, 1), min_size=1))
def test_s_values_follow_their_definition(rates):
    lfsr = np.array(rates, float)
    np.testing.assert_allclose(s_values(lfsr), [lfsr[lfsr <= rate].mean() for rate in lfsr], atol=1e-12)

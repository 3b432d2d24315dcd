"""The Bayesian fdr's choice of null, and what it says of correlation and of a share that is not identified."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks.fdr_settings import SETTINGS
from crossde import InputError, fdr
from crossde.fdr.bayes import correlation_moments
from tests.helpers import two_groups


def test_the_theoretical_null_stays_put_and_finds_small_effects():
    z, _, truth = two_groups(20_000, share=0.2, effect=1.8)
    result = fdr.bayes_fdr(z, null="theoretical")
    assert result.null == "theoretical" and result.parameters["mean"][["delta", "sigma"]].round(3).tolist() == [0, 1]
    assert result.p0_lower < 0.8 < result.p0_upper
    assert np.mean((result.fdr - truth) ** 2) < np.mean((fdr.local_fdr(z).fdr - truth) ** 2)


def test_correlation_widens_the_intervals_and_is_named():
    z = two_groups(20_000)[0]
    alone, together = fdr.bayes_fdr(z), fdr.bayes_fdr(z, correlation=0.02)
    assert "assume independent" in repr(alone) and "assume independent" not in repr(together)
    np.testing.assert_array_equal(alone.fdr, together.fdr)
    assert together.p0_upper - together.p0_lower > 1.5 * (alone.p0_upper - alone.p0_lower)


def test_small_effects_leave_the_share_of_nulls_unidentified():
    z = SETTINGS["10% at 1"].draw(np.random.default_rng(0), None).z
    with pytest.warns(UserWarning, match="not identified"):
        result = fdr.bayes_fdr(z)
    assert not result.identified and result.p0_lower < 0.9 < result.p0_upper


@settings(max_examples=5)
@given(st.floats(0, 0.8), st.integers(0, 100))
def test_the_mean_squared_correlation_is_read_off_the_data_whatever_the_classes_do(within_blocks, seed):
    generator, groups = np.random.default_rng(seed), np.arange(200) % 2
    shared = np.repeat(generator.normal(size=(20, 200)), 20, axis=0)
    data = within_blocks**0.5 * shared + (1 - within_blocks) ** 0.5 * generator.normal(size=shared.shape) + 3 * groups
    found = correlation_moments(None, data, groups, len(data))[1]
    assert found == pytest.approx(within_blocks**2 * 19 / 399, rel=0.2, abs=0.001)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"correlation": 1.5}, "from 0 to under 1"),
        ({"correlation": 0.1, "data": np.ones((500, 9))}, "not both"),
        ({"data": np.ones((9, 500))}, "Transpose"),
        ({"data": np.ones((500, 9))}, "too few samples, or rows that vary"),
        ({"groups": [0, 1]}, "need data"),
        ({"null": "mle"}, "empirical"),
    ],
)
def test_what_cannot_be_used_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        fdr.bayes_fdr(two_groups(500)[0], **options)


def test_the_file_of_tested_values_is_read_with_the_tables_options(tmp_path):
    table, values = tmp_path / "tests.tsv", tmp_path / "values.tsv"
    scores = (f"g{row}\t{z:.4f}".replace(".", ",") for row, z in enumerate(two_groups(500)[0]))
    table.write_text("\n".join(["gene\tz", *scores]))
    values.write_text("gene\ta\tb\ng0\t1,234\t2,345\ng1\t3,456\t4,567\ng2\t5,678\t6,789\n")
    with pytest.raises(InputError, match="Say so with --decimal"):
        fdr.analyse(table, "z", "z", bayes=True, data=values)
    with pytest.raises(InputError, match="data is 3 × 2"):
        fdr.analyse(table, "z", "z", bayes=True, data=values, decimal="comma")

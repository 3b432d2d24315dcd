import numpy as np
import pandas as pd
import pytest
from scipy import stats

from crossde import InputError, fdr
from tests.helpers import two_groups

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
Z, IS_NULL, _ = two_groups(3000, effect=4)
P = fdr.z_to_p(Z)


def analysed(statistic, **columns):
    found = fdr.analyse(pd.DataFrame(columns), next(iter(columns)), statistic)
    return found, " ".join(found.notices)


@pytest.mark.parametrize("kind", ["untested", "low counts", "low counts without a level"])
def test_a_spike_does_not_become_the_null(kind):
    generator = np.random.default_rng(0)
    spike = np.zeros(2000) if kind == "untested" else generator.normal(0, 0.15, 2000)
    level = (
        {"baseMean": np.r_[generator.uniform(20, 900, 3000), generator.uniform(0, 1, 2000)]}
        if kind == "low counts"
        else {}
    )
    found, said = analysed("z", stat=np.r_[Z, spike], **level)
    for method in ("local_fdr", "grenander_fdr"):
        called = found.discoveries(method)
        assert not called[3000:].any() and IS_NULL[called[:3000]].mean() < 0.1
    assert found.discoveries("local_fdr").sum() > 200 and ("untested" in said or "low counts" in said)
    assert "Prefer an empirical null" not in found._repr_html_()


def test_ordinary_columns_raise_no_doubt():
    assert "share the value" not in analysed("z", z=Z.round(1))[1]
    assert not any(word in analysed("p", p=P)[1] for word in ("adjusted", "one-sided"))


def test_adjusted_one_sided_unsigned_and_bounded_values_are_recognised():
    adjusted = stats.false_discovery_control(P)
    found, said = analysed("p", FDR=adjusted, PValue=P)
    assert "--column PValue" in said and found.local is None
    assert "look adjusted already" in analysed("p", value=adjusted)[1]
    assert "one-sided" in analysed("p", p=stats.norm.sf(Z))[1]
    assert "No value is negative" in analysed("z", stat=np.abs(Z))[1]
    with pytest.raises(InputError, match="chi-square or F"):
        analysed("z", F=Z**2)
    found, said = analysed("p", p=["< 1e-4" if p < 1e-4 else str(p) for p in P])
    assert found.results["p"].min() == 1e-4 and "bounds such as '< 1e-4'" in said

"""Efron's, Strimmer's and the Bayesian local fdr."""

import subprocess

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from crossde import ConvergenceWarning, InputError, fdr
from crossde.inference import nuts
from crossde.models.frequentist.fdr import grenander
from crossde.models.frequentist.fdr.local_fdr import NULLS
from tests.helpers import has_r_package, needs_shared, public_values, reference, two_groups

pytestmark = pytest.mark.filterwarnings("ignore:p0 is", "ignore:The fitted density misses")
R_ROW = {"theoretical": 0, "mle": 2, "central-matching": 4, "split-normal": 4}


@needs_shared
@pytest.mark.parametrize("null", NULLS)
@pytest.mark.parametrize(("data", "answers"), [("dti", "locfdr_dti"), ("hivdata", "locfdr_hiv")])
def test_local_fdr_agrees_with_locfdr(data, answers, null):
    found, expected = fdr.local_fdr(public_values(data), null), reference(answers)[null.replace("-", "_")]
    parameters = [
        expected["fp0"][name][R_ROW[null]] for name in ("p0", "delta", "sigleft" if "split" in null else "sigma")
    ]
    theoretical = null == "theoretical"
    pairs = [
        (found.fdr, expected["fdr"]),
        ([found.p0, found.delta, found.sigma], parameters),
        (found.efdr, expected["Efdr"]["Efdrtheo" if theoretical else "Efdr"]),
        (
            [found.efdr_left, found.efdr_right],
            [expected["Efdr"][f"E{side}{'0' * theoretical}"] for side in ("left", "right")],
        ),
        (found.fdr_cdf, expected["cdf1"]),
        (found.bins["fdr_right"], np.minimum(expected["mat"]["Fdrrtheo" if theoretical else "Fdrright"], 1)),
        (found.bins["fdr_left"], np.minimum(expected["mat"]["Fdrltheo" if theoretical else "Fdrleft"], 1)),
        (np.array(found.thresholds(), float), np.array(expected["z_at_fdr_0.2"], float)),
        ([found.efdr_at(times) / found.efdr for times in (1, 2, 3)], expected["mult"]),
    ]
    for ours, theirs in pairs:
        np.testing.assert_allclose(ours, theirs, rtol=0, atol=1e-3)


@needs_shared
def test_the_figures_of_the_lecture():
    z = public_values("dti")
    assert (np.sum(fdr.z_to_p(z) < 0.05), np.sum(fdr.adjust(fdr.z_to_p(z)) < 0.05)) == (1241, 32)
    result, hiv = fdr.local_fdr(z), fdr.local_fdr(public_values("hivdata"))
    nulls = result.nulls.loc[["mle", "central-matching"], ["delta", "sigma", "p0"]].round(3)
    assert nulls.to_numpy().tolist() == [[-0.157, 1.052, 0.977], [-0.191, 1.066, 0.992]]
    assert [round(one.fdr[one.fdr < 0.2].mean(), 4) for one in (result, hiv)] == [0.1035, 0.0754]
    assert round(result.efdr, 3) == 0.468


@needs_shared
@pytest.mark.parametrize(
    ("data", "statistic", "key"), [("hivdata", "normal", "hiv_normal"), ("pvalues", "pvalue", "pvalues")]
)
def test_grenander_agrees_with_fdrtool(data, statistic, key):
    found, expected = fdr.grenander_fdr(public_values(data), statistic), reference("fdrtool")[key]
    for ours, theirs in ((found.lfdr, "lfdr"), (found.qvalue, "qval"), (found.pvalue, "pval")):
        np.testing.assert_allclose(ours, expected[theirs], rtol=0, atol=1e-3)
    assert [found.eta0, found.cutoff] == pytest.approx(
        [expected["param"]["eta0"], expected["param"]["cutoff"]], abs=1e-4
    )


def correlations(tests=4000, samples=25):
    generator = np.random.default_rng(0)
    x, noise = generator.standard_normal((2, tests, samples))
    return stats.pearsonr(x, noise + x * (np.arange(tests) < tests // 10)[:, None], axis=1).statistic


@pytest.mark.skipif(
    not (has_r_package("locfdr") and has_r_package("fdrtool")), reason="locfdr or fdrtool is not installed"
)
def test_polynomial_density_and_correlations_agree_with_r(tmp_path):
    z, r = two_groups(4000, delta=0.2, sigma=1.2)[0], correlations()
    np.savetxt(tmp_path / "in", np.column_stack([z, r]))
    script = """x <- read.table("in")
    write.table(cbind(locfdr::locfdr(x$V1, type = 1, df = 8, plot = 0)$fdr,
        fdrtool::fdrtool(x$V2, "correlation", plot = FALSE)$lfdr), "out", row.names = FALSE, col.names = FALSE)"""
    subprocess.run(["Rscript", "-e", script], cwd=tmp_path, check=True, capture_output=True)
    ours = [fdr.local_fdr(z, density="polynomial", df=8).fdr, fdr.grenander_fdr(r, "correlation").lfdr]
    np.testing.assert_allclose(ours, np.loadtxt(tmp_path / "out").T, rtol=0, atol=1e-3)


@pytest.mark.parametrize("density", ["spline", "polynomial"])
@pytest.mark.parametrize("null", NULLS)
def test_local_fdr_is_near_the_truth(null, density):
    shift = {} if null == "theoretical" else {"delta": 0.3, "sigma": 1.3}
    # The method assumes that the centre holds only nulls, and that the density is flexible enough for three humps.
    z, _, truth = two_groups(100_000, effect=4.5, **shift)
    result = fdr.local_fdr(z, null, density=density, df=16)
    assert np.mean(np.abs(result.fdr - truth)) < 0.03
    if null != "split-normal":  # equation 16 of the lecture: p0 F0(z)/F(z), in each tail
        low, high = np.argsort(z)[[6000, -6000]]
        nulls = result.p0 * stats.norm.cdf([z[low] - result.delta, result.delta - z[high]], scale=result.sigma)
        assert [result.fdr_left[low], result.fdr_right[high]] == pytest.approx(nulls / 0.06, rel=4 / np.sqrt(6000))
    assert result.efdr_at(4) < result.efdr_at(2) < result.efdr


@pytest.mark.slow
def test_standard_errors_are_the_spread_over_replicates():
    replicates = 200
    # The errors take the bins as given, so the range of z is held fixed.
    results = [fdr.local_fdr(two_groups(20_000, seed=seed)[0].clip(-5.5, 5.5)) for seed in range(replicates)]
    tolerance = 4 / np.sqrt(2 * replicates)
    for null in ("mle", "central-matching"):
        for name in ("p0", "delta", "sigma"):
            estimates, errors = np.array([one.nulls.loc[null, [name, f"{name}_error"]] for one in results]).T
            assert errors.mean() == pytest.approx(estimates.std(), rel=tolerance), (null, name)
    errors = [np.interp(3, one.bins["z"], one.bins["log_fdr_error"]) for one in results]
    assert np.mean(errors) == pytest.approx(np.std(np.log([one.at(3) for one in results])), rel=tolerance)


@pytest.mark.parametrize(("statistic", "scale"), [("normal", 1.5), ("correlation", 24), ("pvalue", None)])
def test_grenander_errs_on_the_cautious_side_and_finds_most_effects(statistic, scale):
    z, is_null, _ = two_groups(40_000, effect=4, sigma=1.5)
    if statistic == "correlation":
        is_null = np.arange(len(z)) >= len(z) // 10
    x = {"normal": z, "correlation": correlations(len(z)), "pvalue": fdr.z_to_p(z / 1.5)}[statistic]
    result = fdr.grenander_fdr(x, statistic)
    # Non-nulls below the cutoff count as nulls, which can only raise η0 and widen the null.
    assert is_null.mean() - 4 * result.eta0_error < result.eta0 < 1
    assert result.scale == (scale and pytest.approx(scale, rel=0.2))
    called = result.qvalue < 0.1
    assert is_null[called].mean() < 0.1 + 4 * np.sqrt(0.1 * 0.9 / called.sum())
    assert called[~is_null].mean() > 0.8
    assert result.fndr[np.argmin(result.pvalue)] == pytest.approx(1 - result.eta0, abs=1e-3)


@pytest.mark.filterwarnings("ignore")
@given(st.integers(0, 10_000), st.integers(2, 5))
def test_grenander_is_monotone_and_the_same_in_pieces(seed, decimals):
    p = np.round(np.random.default_rng(seed).random(400) ** 2, decimals)
    whole, order = fdr.grenander_fdr(p, "pvalue"), np.argsort(p)
    assert np.all(np.diff(whole.lfdr[order]) >= -1e-12) and np.all(np.diff(whole.qvalue[order]) >= -1e-12)
    assert np.all((whole.qvalue >= 0) & (whole.qvalue <= whole.lfdr + 1e-12) & (whole.lfdr <= 1))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(grenander, "_CHUNK", 37)
        np.testing.assert_allclose(fdr.grenander_fdr(p, "pvalue").qvalue, whole.qvalue)


@pytest.fixture(scope="module")
def mixture():
    z, is_null, truth = two_groups(20_000, effect=3.5, delta=0.3, sigma=1.3)
    return fdr.bayes_fdr(z), z, is_null, truth


def test_bayes_recovers_the_truth_within_its_uncertainty(mixture):
    result, _, is_null, truth = mixture
    assert result.converged
    posterior = result.to_arviz()["posterior"]
    for name, value in (("delta", 0.3), ("sigma", 1.3), ("pi0", 0.9)):
        assert abs(posterior[name].mean() - value) < 4 * posterior[name].std()
        assert posterior[name].std() < 3 * 1.3 / np.sqrt(len(truth))  # near the error of a plain mean
    assert np.all((result.fdr_lower <= result.fdr) & (result.fdr <= result.fdr_upper))
    assert np.all(np.abs(result.fdr - truth) <= result.fdr_upper - result.fdr_lower + 0.01)
    false = result.false_discoveries()
    assert abs(is_null[result.fdr < 0.2].sum() - false.mean) < false.upper - false.lower < false.mean
    with pytest.raises(InputError, match="True or False for each test"):
        result.false_discoveries([1, 2])


@pytest.mark.slow
def test_bayes_depends_on_the_seed_but_not_on_the_order(mixture):
    result, z, _, _ = mixture
    np.testing.assert_array_equal(fdr.bayes_fdr(z[::-1]).fdr[::-1], result.fdr)
    assert 0 < np.abs(fdr.bayes_fdr(z, seed=1).fdr - result.fdr).max() < 0.01


@pytest.mark.slow
def test_bayes_calls_nothing_in_noise_and_finds_the_null_beside_a_large_alternative():
    generator = np.random.default_rng(0)
    noise = fdr.bayes_fdr(generator.standard_normal(5000))
    assert noise.p0_lower > 0.98 and noise.false_discoveries() == (0, 0, 0)
    crowded = fdr.bayes_fdr(generator.standard_normal(20_000) + 2 * (np.arange(20_000) < 7000))
    assert crowded.converged
    assert abs(crowded.p0 - 0.65) < crowded.p0_upper - crowded.p0_lower < 0.2


def test_unconverged_bayes_warns(monkeypatch, mixture):
    monkeypatch.setattr(nuts, "CHECKS", (500,))
    monkeypatch.setattr("crossde.inference.diagnostics.MIN_ESS", 10**6)
    with pytest.warns(ConvergenceWarning, match="NOT CONVERGED"):
        assert not fdr.bayes_fdr(mixture[1]).converged


@pytest.mark.filterwarnings("ignore:.*robust sds")
@pytest.mark.parametrize(
    "method",
    [
        lambda z: fdr.local_fdr(z).fdr,
        lambda z: fdr.grenander_fdr(z).lfdr,
        pytest.param(lambda z: fdr.bayes_fdr(z).fdr, marks=pytest.mark.slow),
    ],
    ids=["efron", "grenander", "bayes"],
)
def test_extreme_and_missing_values_keep_their_rows_and_spoil_nothing(method):
    z = two_groups()[0]
    found = method(np.concatenate([[np.nan, np.inf, -np.inf], np.tile([40, -40], 5), z]))
    assert np.isnan(found[0])
    assert found[1:13].max() < 1e-6
    assert np.abs(found[13:] - method(z)).mean() < 0.01


def test_far_values_and_p_values_passed_as_z_get_a_notice():
    with pytest.warns(UserWarning, match="1 value beyond 10 robust sds"):
        fdr.local_fdr(np.append(two_groups()[0], 40))
    with pytest.warns(UserWarning) as caught:
        fdr.local_fdr(np.random.default_rng(0).random(500), "theoretical")
    assert "look like p-values" in str(caught[0].message)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("shape", ["two humps", "flat"])
def test_a_centre_that_is_no_null_majority_is_refused_but_the_theoretical_null_works(shape, seed):
    generator = np.random.default_rng(seed)
    z = generator.uniform(-4, 4, 1600) if shape == "flat" else generator.normal(np.repeat([-1.5, 1.5], 800), 0.7)
    for method in (
        *(lambda z, null=null: fdr.local_fdr(z, null) for null in NULLS[1:]),
        fdr.bayes_fdr,
        fdr.grenander_fdr,
    ):
        with pytest.raises(InputError, match=r"no null majority.*theoretical"):
            method(z)
    with pytest.warns(UserWarning, match="no null majority"):
        assert np.isfinite(fdr.local_fdr(z, "theoretical").fdr).all()


@pytest.mark.parametrize("method", [fdr.local_fdr, fdr.grenander_fdr, fdr.bayes_fdr])
def test_too_few_or_constant_values_are_refused(method):
    with pytest.raises(InputError, match="at least 100; there are 6"):
        method(np.linspace(-2, 2, 6))
    with pytest.raises(InputError, match="all equal"):
        method(np.full(500, 2.0))


@pytest.mark.slow
def test_a_new_length_compiles_nothing(mixture, caplog):
    def every_method(tests):
        z = two_groups(tests)[0]
        return fdr.adjust(fdr.z_to_p(z), "storey"), fdr.local_fdr(z), fdr.grenander_fdr(z), fdr.bayes_fdr(z)

    every_method(3001)
    with jax.log_compiles():
        every_method(3002)
        assert "Compiling" not in caplog.text
        jax.jit(lambda x: x + 1)(0.5)
    assert "Compiling" in caplog.text

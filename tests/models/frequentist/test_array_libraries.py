"""The public classical methods give the same answers for NumPy and for JAX, however JAX runs them."""

import subprocess
import sys
from functools import partial
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special
from statsmodels.stats.meta_analysis import combine_effects
from statsmodels.stats.multitest import multipletests

from crossde import InputError, discriminant, fdr
from crossde.models import frequentist
from crossde.models.frequentist.fdr.local_fdr import NULLS
from crossde.models.frequentist.tails import t_to_z
from tests.helpers import has_r_package, needs_shared, public_values, reference, two_groups

IN_STATSMODELS = {
    "bonferroni": "b",
    "sidak": "s",
    "holm": "h",
    "hochberg": "sh",
    "benjamini_hochberg": "fdr_bh",
    "benjamini_yekutieli": "fdr_by",
}
LABELS = np.array([*np.arange(17) % 3, np.nan])


def with_gaps(generator, values):
    """A different number of them for each seed."""
    return np.where(generator.random(values.shape) < 0.1, np.nan, values)


def p_values(generator):
    return (with_gaps(generator, generator.random(150) ** generator.choice([1, 9], 150)),)


def z_values(generator):
    z = two_groups(2000, seed=generator)[0]
    z[:3] = -np.inf, 40, 1e30
    return (with_gaps(generator, z),)


def studies(generator):
    """The first gene is in no study, and the second in one."""
    values, sizes = (with_gaps(generator, x) for x in (generator.normal(0, 2, (4, 12)), generator.gamma(3, 1, (4, 12))))
    values[:, 0] = values[1:, 1] = np.nan
    return np.where(np.isnan(sizes), np.nan, values), sizes


def linear_models(generator):
    estimate, variance = generator.normal(size=60), generator.f(6, 5, 60)
    degrees = generator.integers(4, 9, 60).astype(float)
    return with_gaps(generator, estimate), with_gaps(generator, variance), degrees, 4 / (degrees + 2)


def samples(generator, features):
    """Two features have a gap, and one is constant."""
    x = generator.normal(size=(18, features)) + generator.normal(size=(18, 1)) + np.arange(18)[:, None] % 3 / 2
    x[0, :2] = x[-1] = np.nan
    x[:, 2] = 7.1
    return x, generator.normal(size=(3, features))


def by_rule(rule, x, new, **options):
    return rule(x, LABELS, **options).log_probabilities(new)


def every_adjustment(p):
    names = [*IN_STATSMODELS, "adaptive_benjamini_hochberg", "storey_q_values", "storey_null_share"]
    others = [frequentist.storey_null_share(p, "bootstrap"), frequentist.storey_null_share(p, lambda_=0.5)]
    return [*(getattr(frequentist, name)(p) for name in names), *others, frequentist.hochberg(p, n_tests=200)]


def both_rules(x, new, **options):
    return [by_rule(rule, x, new, **options) for rule in (frequentist.fisher_rule, frequentist.shrinkage_rule)]


CASES = {
    "adjustments": (every_adjustment, p_values),
    "stouffer": (frequentist.stouffer, studies),
    "random_effects": (frequentist.random_effects, studies),
    "moderated_t": (frequentist.moderated_t, linear_models),
    "rules": (both_rules, partial(samples, features=30)),
    "local_fdr": (frequentist.local_fdr, z_values),
}
MORE_CASES = {
    "rules, few features": (both_rules, partial(samples, features=7)),
    "rules, diagonal": (partial(both_rules, diagonal=True), partial(samples, features=96)),
    **{f"local_fdr, {null}": (partial(frequentist.local_fdr, null=null), z_values) for null in NULLS if null != "mle"},
}


def cases(quick, without=()):
    """The others are slow, since each takes seconds to compile."""
    return [
        pytest.param(*case, id=name, marks=() if name in quick else pytest.mark.slow)
        for name, case in (CASES | MORE_CASES).items()
        if not name.startswith(without)
    ]


def compare_with_numpy(function, make, dtype, rtol, atol):
    batch = [[x.astype(dtype) for x in make(np.random.default_rng(seed))] for seed in range(2)]
    found = jax.tree.leaves(jax.jit(jax.vmap(function))(*map(np.stack, zip(*batch, strict=True))))
    for row, arguments in enumerate(batch):
        for ours, expected in zip(found, jax.tree.leaves(function(*arguments)), strict=True):
            assert isinstance(expected, np.ndarray | np.float64)
            assert (ours.dtype, expected.dtype) == (dtype, np.float64)
            assert np.isfinite(expected).mean() > 0.7
            assert_allclose(np.asarray(ours)[row], expected, rtol=rtol, atol=atol)


@pytest.mark.parametrize(("function", "make"), cases(quick=CASES))
def test_jit_and_vmap_in_single_precision(function, make):
    compare_with_numpy(function, make, np.float32, rtol=1e-3, atol=1e-4)


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize(("function", "make"), cases(quick=()))
def test_jit_and_vmap_in_double_precision(function, make):
    compare_with_numpy(function, make, np.float64, rtol=1e-8, atol=1e-10)


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize(("function", "make"), cases(quick=("stouffer", "random_effects"), without="local_fdr"))
def test_gradients_are_numpys_finite_differences_despite_gaps(function, make):
    generator = np.random.default_rng(0)
    arguments = make(generator)

    def total(xp, *arguments):
        return sum(
            xp.nansum(part.ravel() * np.cos(np.arange(part.size))) for part in jax.tree.leaves(function(*arguments))
        )

    gradients = jax.jit(jax.grad(lambda arguments: total(jnp, *arguments)))(arguments)
    for place, (x, gradient) in enumerate(zip(arguments, map(np.asarray, gradients), strict=True)):
        assert np.isfinite(gradient).all()
        assert not gradient[np.isnan(x)].any()
        # Equal values move together, so that a constant feature stays one.
        step = 1e-6 * x * np.sin(1e3 * x)
        up, down = (total(np, *arguments[:place], x + sign * step, *arguments[place + 1 :]) for sign in (1, -1))
        assert up != down
        assert np.nansum(gradient * step) == pytest.approx((up - down) / 2, rel=1e-4, abs=0)


@pytest.mark.parametrize(
    ("dtype", "tolerance"), [(np.float32, 1e-5), pytest.param(np.float64, 1e-8, marks=pytest.mark.slow)]
)
def test_t_becomes_z_however_large_it_is(dtype, tolerance):
    t = np.array([0, 1e-9, -0.01, 1, -3, 12, 60, -1e3, 1e6, 1e25, np.inf, np.nan], dtype)[:, None]
    degrees = np.array([1, 2.5, 8, 100, 1e4, 1e6], dtype)
    with jax.enable_x64(dtype is np.float64):
        found = t_to_z(jnp.asarray(t), degrees)
    assert np.isfinite(np.asarray(found)[:-2]).all()
    assert_allclose(found, t_to_z(t, degrees), rtol=tolerance, atol=tolerance)


def test_the_quadrature_of_a_tail_carries_on_where_scipy_underflows():
    t = np.linspace(40, 70, 301)
    assert special.stdtr(1000, -t[0]) > 1e-290 > special.stdtr(1000, -t[-1])
    assert np.abs(np.diff(t_to_z(t, 1000), 4)).max() < 1e-8


def test_tiny_p_values_keep_their_digits_in_single_precision():
    p = np.array([1e-36, 1e-20, 1e-9, np.nan, 0, 1], np.float32)
    for name in ("sidak", "benjamini_hochberg"):
        found = getattr(frequentist, name)(jnp.asarray(p))
        assert isinstance(found, jax.Array)
        assert_allclose(found, getattr(frequentist, name)(p), rtol=1e-5)


@given(st.lists(st.floats(0, 1) | st.sampled_from([0.02, 1.0, np.nan]), min_size=1, max_size=30))
def test_adjustments_are_those_of_statsmodels(p):
    present = ~np.isnan(p)
    for name, method in IN_STATSMODELS.items():
        found = getattr(frequentist, name)(p)
        assert np.isnan(found).tolist() == (~present).tolist()
        if present.any():
            with np.errstate(divide="ignore"), mock.patch("gc.collect"):  # which statsmodels calls, and is slow
                assert_allclose(found[present], multipletests(np.array(p)[present], method=method)[1], atol=1e-12)


def test_the_command_and_the_estimators_give_the_same():
    generator = np.random.default_rng(0)
    (p,), (z,), (x, new) = p_values(generator), z_values(generator), samples(generator, 30)
    assert_allclose(frequentist.adaptive_benjamini_hochberg(p), fdr.adjust(p, "adaptive-bh"))
    assert_allclose(frequentist.storey_q_values(pd.Series(p, dtype="Float64")), fdr.adjust(p, "storey"))
    assert_allclose(frequentist.storey_q_values(p, 0.4), fdr.adjust(p, "storey", pi0=0.4))
    assert_allclose(frequentist.holm(p.reshape(3, -1), n_tests=400).ravel(), fdr.adjust(p, "holm", n_tests=400))
    assert frequentist.storey_null_share(p[:50]) == 1
    with pytest.warns(UserWarning, match="robust sds"):
        whole = fdr.local_fdr(z)
    for name, part in frequentist.local_fdr(z)._asdict().items():
        assert_allclose(part, getattr(whole, name))
    for found, kind in zip(both_rules(x, new), (discriminant.FisherLDA, discriminant.ShrinkageLDA), strict=True):
        assert_allclose(found, kind().fit(x[:-1, 3:], LABELS[:-1]).predict_log_proba(new[:, 3:]), atol=1e-9)


def test_a_new_sample_may_lack_only_what_the_rule_does_not_use():
    x, new = samples(np.random.default_rng(0), 7)
    new[0, 0] = new[1, 4] = np.nan
    assert np.isnan(by_rule(frequentist.fisher_rule, x, new)).all(axis=1).tolist() == [False, True, False]


@pytest.mark.slow
def test_labels_can_be_traced():
    x = samples(np.random.default_rng(0), 7)[0][1:-1, 3:]
    labels, rule = np.arange(32).reshape(2, 16) % 3 == 0, partial(frequentist.shrinkage_rule, x, diagonal=True)
    assert_allclose(jax.vmap(rule)(labels).coefficients[1], rule(labels[1]).coefficients, atol=1e-4)
    with pytest.raises(InputError, match="Give n_classes"):
        jax.vmap(rule)(labels.astype(int))


def test_meta_analyses_are_those_of_the_books():
    effect, variance = [0.1, 0.9, np.nan, -0.4, 1.5], [0.1, 0.2, 0.3, 0.05, 0.4]
    found, expected = (
        frequentist.random_effects(effect, variance),
        combine_effects(*np.delete([effect, variance], 2, 1), "dl"),
    )
    assert_allclose(found, [expected.mean_effect_re, expected.sd_eff_w_re, expected.tau2, expected.q])
    assert_allclose(frequentist.stouffer([[1, np.nan], [2, np.nan]], [9, 16]), [11 / 5, np.nan])


def test_too_few_genes_keep_their_own_t():
    found = frequentist.moderated_t([1, 3, np.nan], [4, 9, 1], 6, 0.25)
    assert_allclose([found.t, found.degrees], [[1, 2, np.nan], [6, 6, np.nan]])
    assert_allclose(found.p, fdr.t_to_p(found.t, 6))


@pytest.mark.skipif(not has_r_package("limma"), reason="R's limma is not installed")
def test_the_moderated_t_is_that_of_ebayes(tmp_path):
    generator = np.random.default_rng(0)
    estimate, variance = generator.normal(size=300), generator.f(6, 5, 300)
    np.savetxt(tmp_path / "x", np.column_stack([estimate, variance]))
    script = """x <- read.table("x"); fit <- list(coefficients = cbind(x$V1), stdev.unscaled = cbind(rep(0.5, 300)),
    sigma = sqrt(x$V2), df.residual = rep(6, 300)); e <- limma::eBayes(fit); cat(e$t, e$df.total, e$p.value)"""
    output = subprocess.run(["Rscript", "-e", script], cwd=tmp_path, check=True, capture_output=True, text=True).stdout
    found = frequentist.moderated_t(estimate, variance, 6, 0.25)
    assert_allclose(np.ravel([found.t, found.degrees, found.p]), np.array(output.split(), float), rtol=1e-3)


@needs_shared
@pytest.mark.parametrize("library", [np, pytest.param(jnp, marks=pytest.mark.slow)], ids=["numpy", "jax"])
def test_real_data_give_the_answers_of_qvalue_and_locfdr(library):
    p, z = library.asarray(public_values("pvalues")), library.asarray(public_values("dti"))
    assert_allclose(frequentist.storey_q_values(p), reference("adjust_pvalues")["qvalue"], atol=1e-3)
    assert_allclose(frequentist.local_fdr(z).fdr, reference("locfdr_dti")["mle"]["fdr"], atol=1e-3)


@pytest.mark.parametrize(
    ("name", "arguments", "words"),
    [
        ("holm", [[0.1, -2.0]], "between 0 and 1"),
        ("holm", [["a"]], "must be numbers"),
        ("holm", [[]], "empty"),
        ("storey_q_values", [[0.1], 0], "null_share"),
        ("stouffer", [np.ones((2, 3)), [1, 2, 3]], "each of the 2 studies"),
        ("stouffer", [[1, 2], [1, np.nan]], "needs a weight"),
        ("random_effects", [[1, 2], [1, 0]], "variance above 0"),
        ("moderated_t", [[1, 2], [1, 2, 3], 4, 1], "shapes"),
        ("moderated_t", [[1, 2], [1, -2], 4, 1], "0 or more"),
        ("local_fdr", [np.full(200, np.nan)], "at least 100"),
        ("local_fdr", [np.zeros(200)], "gaps or spikes"),
        ("local_fdr", [np.linspace(-3, 3, 2000)], "no null majority"),
        ("fisher_rule", [np.eye(4), [1, 1, 2, 2]], "from 0"),
        ("fisher_rule", [np.where(np.eye(4), np.nan, 1), [0, 0, 1, 1]], "complete and varying"),
    ],
)
def test_bad_input_is_refused(name, arguments, words):
    with pytest.raises(InputError, match=words):
        getattr(frequentist, name)(*arguments)


def test_bad_values_give_nan_when_they_are_traced():
    p = np.array([[0.1, 0.2, 0.5, 0.6, 0.7, 0.9], [0.1, 0.2, 0.5, 0.6, 0.7, 1.5]])
    assert np.isnan(jax.jit(jax.vmap(frequentist.bonferroni))(p)).sum(axis=1).tolist() == [0, 6]
    with pytest.raises(InputError, match="between 0 and 1"):
        frequentist.bonferroni(jnp.asarray(p))


def test_numpy_arrays_load_no_jax():
    program = """
import sys, numpy as np, crossde
methods, x = crossde.models.frequentist, np.random.default_rng(0).normal(size=(4, 500))
assert all(callable(getattr(methods, name)) for name in methods.__all__)
methods.benjamini_hochberg([0.1]), methods.storey_q_values(methods.moderated_t(x[0], x[1] ** 2, 4, 1).p)
methods.local_fdr(methods.stouffer(x)), methods.random_effects(x, 1)
methods.fisher_rule(x, [0, 0, 1, 1]).log_probabilities(x), methods.shrinkage_rule(x, [0, 0, 1, 1])
assert "jax" not in sys.modules
"""
    subprocess.run([sys.executable, "-W", "error", "-c", program], check=True)

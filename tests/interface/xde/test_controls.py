"""Starts, freezing, kept chains and logs."""

import shutil
import subprocess

import jax
import numpy as np
import pandas as pd
import pytest
from numpyro.infer.util import log_density

import crossde
from crossde import InputError, Settings
from crossde.inference.xde.config import GENE_PARAMETERS, HYPERPARAMETERS, PARAMETERS
from crossde.models import xde
from crossde.runs.fit import last_states
from crossde.runs.preflight import prepare
from crossde.studies.alignment import align
from crossde.xde.chain_setup import chain_starts
from tests.helpers import SMALL_GENES, has_r_package, short_fit, small_studies, standard_errors_apart

pytestmark = pytest.mark.usefixtures("without_pictures")


def starts(**settings):
    return chain_starts(align(small_studies(), Settings()), Settings(**settings), None)[1]


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"b": [1, 1]}, r"b has shape \(2,\), but needs shape \(3,\), a value per study"),
        ({"c2": [1, 2]}, "c2 has shape .* one number"),
        ({"nu": np.zeros((3, SMALL_GENES))}, "nu has shape .* per gene and study"),
        ({"nu": {"gene01": [0, 0, 0]}}, "nu lacks"),
        ({"a": 1.5}, "a must be between 0 and 1"),
        ({"r": [0.9, 0.9, -0.9]}, "r must be a positive definite"),
        ({"rho": 1}, "rho must be a positive definite"),
        ({"tau2R": [1, 2, 3]}, "tau2R must be numbers whose product is 1"),
        ({"c2": 60}, "c2 must be below c2max"),
        ({"sigma2": 0}, "sigma2 must be above 0"),
        ({"delta": 2}, "delta must be 0 or 1"),
        ({"xi": 1}, "xi must be above 0 and below 1"),
        ({"t": np.nan}, "t must be finite"),
        ({"l": "big"}, "l must be numbers"),
    ],
)
def test_bad_start_values_are_named(values, message):
    with pytest.raises(InputError, match=message):
        starts(start_values=values)


def test_starts_that_the_prior_or_posterior_excludes_are_refused():
    with pytest.raises(InputError, match="p1_b is 0"):
        starts(start_values={"b": 1}, hyperparameters={"p1.b": 0})
    with pytest.raises(InputError, match=r"nu is frozen at 0.*'gamma2'"):
        starts(start_values={"nu": 0}, updates={"nu": 0})
    with pytest.raises(InputError, match="'empirical', 'prior' or the folder"):
        short_fit(start="priors")


def test_given_values_replace_their_part_of_the_start():
    aligned = align(small_studies(), Settings())
    by_gene = pd.DataFrame(np.arange(1, 181).reshape(-1, 3), aligned.genes_as_read)
    given = {"nu": by_gene[::-1], "phi": by_gene.to_numpy().ravel(), "xi": [0.2] * 3, "r": np.eye(3)}
    first, second, *_ = starts(start_values=given)
    for name in ("nu", "phi"):
        np.testing.assert_array_equal(first[name], by_gene.loc[aligned.genes])
    assert (first["xi"], first["r"].tolist()) == (0.2, [0, 0, 0])
    assert first["c2"] != second["c2"]


@pytest.mark.slow
def test_prior_starts_reach_the_same_posterior(small_fit):
    first, second, *_ = starts(start="prior", updates={"b": 0, "gamma2": 0})
    assert (first["gamma2"] == second["gamma2"]) and (first["c2"] != second["c2"])
    fit = crossde.fit(small_studies(), start="prior", progress=False)
    assert fit.converged
    assert standard_errors_apart(fit.hyperparameters, small_fit.hyperparameters).max() < 4


def test_a_fit_can_start_from_an_earlier_one_and_its_settings_repeat_it(small_fit, tmp_path):
    plan = prepare(small_studies(), None, {"start": small_fit}, None, False, False)
    last = small_fit.to_arviz()["posterior"]["c2"][:, -1]
    np.testing.assert_array_equal([chain.state.parameters.Delta.variance for chain in plan.run.chains], last)

    small_fit.save(tmp_path / "earlier")
    first = short_fit(start=tmp_path / "earlier", out=tmp_path / "later", seed=5, thin=2, n_conc=3)
    shutil.rmtree(tmp_path / "earlier")
    again = short_fit(settings=Settings.from_toml(tmp_path / "later" / "settings.toml"))
    pd.testing.assert_frame_equal(again.genes, first.genes, check_exact=True)
    assert short_fit(out=tmp_path / "later", resume=True, draws=50).draws == 50
    with pytest.raises(InputError, match="not of the per-study model"):
        short_fit(start=small_fit, model="per-study")


MOVE_OF = {"r": "rAndC2", "rho": "rhoAndGamma2", "t": "tAndL", "theta": "thetaAndLambda"}
FROZEN = [
    ("fast", "shared", ("b", "c2", "rho", "t", "lambda", "xi")),
    ("fast", "per-study", ("nu", "a", "r", "tau2R", "gamma2", "sigma2", "l", "theta")),
    ("fast", "shared", ("delta", "tau2Rho", "phi")),
    ("documented", "shared", ("b", "c2", "rho", "t", "lambda", "xi")),
]


def freezing(moves, model, frozen):
    tuning = dict.fromkeys(["rAndC2", "a", "tau2R", "tau2Rho", "l"], 0.25) | {"thetaAndLambda": 0.6}
    return Settings(
        model=model,
        moves=moves,
        updates={MOVE_OF.get(name, name): 0 for name in frozen},
        tuning=tuning if moves == "documented" else {},
        start_values={"b": [1, 0, 1], "c2": 0.4},
        keep=PARAMETERS,
    )


@pytest.mark.filterwarnings("ignore:A frozen")
@pytest.mark.parametrize(
    ("moves", "model", "frozen"), [*(pytest.param(*case, marks=pytest.mark.slow) for case in FROZEN[:-1]), FROZEN[-1]]
)
def test_frozen_parameters_stay_at_their_start_and_all_others_move(moves, model, frozen):
    settings = freezing(moves, model, frozen)
    fit = short_fit(settings=settings, draws=200)
    start = chain_starts(align(small_studies(), settings), settings, None)[1][0]
    for name in PARAMETERS:
        draws = fit.to_arviz()["posterior"][name].values
        assert (np.nanmax(np.ptp(draws, axis=(0, 1))) == 0) == (name in frozen), name
        if name in frozen:
            np.testing.assert_allclose(draws[0, 0], np.where(np.isnan(draws[0, 0]), np.nan, start[name]), rtol=1e-14)
    status = fit.hyperparameters["status"]
    assert set(status.index[status == "frozen"].str.split("[").str[0]) == set(frozen) & set(HYPERPARAMETERS)


@pytest.mark.slow
def test_freezing_a_hyperparameter_gives_both_move_sets_one_posterior():
    fast = short_fit(settings=freezing(*FROZEN[0]), warmup=400, draws=1000).hyperparameters
    slow = short_fit(settings=freezing(*FROZEN[-1]), warmup=1500, draws=1000, thin=8).hyperparameters
    assert standard_errors_apart(fast, slow)[fast["status"] != "frozen"].max() < 4


@pytest.fixture(scope="module")
def kept_run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("kept")
    keep = [*PARAMETERS, "probDelta"]
    short_fit(
        model="per-study",
        keep=keep,
        logs=True,
        out=folder,
        min_effect=0.2,
        n_diff=2,
        n_conc=3,
        study_names=["x", "y", "z"],
    )
    return folder


def test_streamed_summaries_are_those_of_the_kept_chains(kept_run):
    fit = crossde.load(kept_run)
    data = fit.to_arviz()
    z, count = data["posterior"], data["constant_data"]["count"]
    weight = (count.prod("class") / count.sum("class")).fillna(0)
    shift = z["delta"] * z["Delta"]
    effect = (2 * shift / z["sigma2"] ** 0.5).weighted(weight).mean("study")
    up, down = (shift > 0).sum("study"), (shift < 0).sum("study")
    draws = {
        "effect": effect,
        "prob_de": up + down >= 2,
        "prob_concordant": (up * down == 0) & (up + down >= 3),
        "prob_discordant": up * down > 0,
        "diff_y": 2 * shift.sel(study="y"),
        "bes_y": (shift / (z["c2"] * z["tau2R"] * z["sigma2"] ** z["b"]) ** 0.5).sel(study="y"),
        "prob_de_y": z["delta"].where(weight > 0).sel(study="y"),
    }
    genes = fit.genes.loc[z["gene"].values]
    for column, values in draws.items():
        np.testing.assert_allclose(genes[column], values.mean(["chain", "draw"]), atol=1e-12, err_msg=column)
    for column, of in (("effect_sd", "effect"), ("diff_sd_y", "diff_y")):
        np.testing.assert_allclose(genes[column], draws[of].std(["chain", "draw"]), atol=1e-9)


@pytest.mark.filterwarnings("ignore:A frozen")
@pytest.mark.parametrize(
    ("model", "frozen"),
    [
        ("per-study", ()),
        *(pytest.param("shared", frozen, marks=pytest.mark.slow) for frozen in [(), ("delta", "tau2Rho", "phi")]),
        pytest.param("per-study", FROZEN[1][2], marks=pytest.mark.slow),
    ],
)
def test_conditional_summaries_agree_with_counting_the_draws(model, frozen):
    settings = freezing("fast", model, frozen) if frozen else Settings(model=model, keep=(*PARAMETERS, "probDelta"))
    fit = short_fit(settings=settings, warmup=200, draws=500, min_effect=0.2)
    data = fit.to_arviz()
    z, count = data["posterior"], data["constant_data"]["count"]
    weight = (count.prod("class") / count.sum("class")).fillna(0)
    effect = (2 * z["delta"] * z["Delta"] / z["sigma2"] ** 0.5).weighted(weight).mean("study")
    genes = fit.genes.loc[z["gene"].values]
    pairs = {
        "up": (genes["prob_up"], effect > 0.2),
        "down": (genes["prob_down"], effect < -0.2),
    }
    for name, (found, draws) in pairs.items():
        draws = draws.transpose("chain", "draw", "gene").values.astype(float)
        # By batch means, on every fifth draw: the conditionals' error is no larger than that of those draws.
        batches = draws[:, ::5].reshape(40, 10, -1).mean(axis=1)
        error = np.hypot(batches.std(axis=0), 0.01) / 40**0.5 + 1e-12
        scores = (found - draws.mean(axis=(0, 1))) / error
        assert np.abs(scores).max() < 5 and abs(scores.mean()) < 4 / SMALL_GENES**0.5, name


def test_gene_chains_are_announced_and_can_be_saved_elsewhere(capsys, tmp_path):
    fit = short_fit(model="per-study", keep=[*PARAMETERS[3:], "nu", "Delta", "probDelta"], progress=True)
    assert f"will take {4 * 40 * SMALL_GENES * 3 * 41 / 1e6:.1f} MB" in capsys.readouterr().err
    fit.save(tmp_path)
    posterior = crossde.load(tmp_path).to_arviz()["posterior"]
    assert "a" not in posterior
    for name in GENE_PARAMETERS:
        np.testing.assert_array_equal(posterior[name], fit.to_arviz()["posterior"][name])


def test_sample_stats_hold_acceptance_and_the_potential(small_fit):
    stats = small_fit.to_arviz()["sample_stats"]
    rates = {name: float(x.mean()) for name, x in stats.data_vars.items() if name.startswith("acceptance_")}
    assert len(rates) == 10
    assert all(0.05 < rate < 0.99 for rate in rates.values())
    last, data = last_states(small_fit).sites, align(small_studies(), Settings()).statistics
    with jax.enable_x64(True):
        densities = jax.jit(jax.vmap(lambda sites: log_density(xde, (data,), {}, sites)[0]))(last)
    assert np.ptp(np.asarray(densities) + stats["potential"].values[:, -1]) < 1e-8


def test_logs_have_a_line_per_draw_with_studies_inside_genes(kept_run):
    posterior, logs = crossde.load(kept_run).to_arviz()["posterior"], kept_run / "logs" / "chain2"
    for name in (*PARAMETERS, "probDelta"):
        found = np.genfromtxt(logs / f"{'DDelta' if name == 'Delta' else name}.log", ndmin=2)
        np.testing.assert_allclose(found, posterior[name][1].values.reshape(40, -1), rtol=1e-8)
    potential = np.loadtxt(logs / "potential.log")
    assert (potential.shape, np.loadtxt(logs / "acceptance.log").shape) == ((40, 20), (40, 18))
    np.testing.assert_allclose(potential[:, 0], potential[:, 1:].sum(axis=1), rtol=1e-7)


@pytest.mark.skipif(not has_r_package("XDE"), reason="R's XDE is not installed")
def test_r_reads_the_logs_and_finds_our_effect_size(kept_run):
    script = f"""
    suppressMessages(library(XDE))
    chain <- function(n) new("XdeMcmc", studyNames = c("x", "y", "z"), featureNames = as.character(1:{SMALL_GENES}),
        iterations = 40, seed = 1L, output = XDE:::.outputDefault(), directory = paste0("logs/chain", n),
        lastMcmc = new.env(), posteriorAvg = NULL, bayesianEffectSize = NULL)
    cat(Reduce(`+`, lapply(1:4, function(n) calculateBayesianEffectSize(chain(n))))[, 2] / 4)
    """
    output = subprocess.run(["Rscript", "-e", script], cwd=kept_run, check=True, capture_output=True, text=True).stdout
    expected = crossde.load(kept_run).genes["bes_y"].sort_index()
    np.testing.assert_allclose(np.genfromtxt([output.splitlines()[-1]]), expected, atol=1e-5)

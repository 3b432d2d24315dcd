import copy
import dataclasses
import re
import tomllib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from typer.testing import CliRunner

from crossde import InputError, Settings
from crossde.cli import app
from crossde.settings.definition import ignored_settings

MOVES = "nu Delta a b c2 gamma2 rAndC2 rhoAndGamma2 delta xi sigma2 tAndL l phi thetaAndLambda lambda tau2R tau2Rho"


def from_text(folder, text):
    (folder / "config.toml").write_text(text, encoding="utf-8")
    return Settings.from_toml(folder / "config.toml")


def test_the_printed_file_has_the_defaults_of_the_vignette(tmp_path):
    text = CliRunner().invoke(app, ["config"]).stdout
    assert from_text(tmp_path, text) == Settings()
    values = tomllib.loads(text)
    tuning = [0.01, 0.01, 0.04, 0.04, 0.01, 0.01, 0.01, 0.01, 0.01, 0.01, 0.5, 0.1, 0.04, 0.4, 0.1, 0.02, 0.04, 0.04]
    assert values["tuning"] == dict(zip(MOVES.split(), tuning, strict=True))
    assert values["updates"] == dict.fromkeys(MOVES.split(), 1) | dict.fromkeys(["a", "b", "rAndC2", "rhoAndGamma2"], 3)
    assert list(values["hyperparameters"].values()) == [1, 1, 0.1, 0.1, 1, 1, 0.1, 0.1, 1, 1, 50]
    uncommented = from_text(tmp_path, re.sub(r"(?m)^# (\w+ = )", r"\1", text))
    assert (uncommented.draws, uncommented.hyperparameters.nu_r) == (1000, 4)


def test_r_spellings_are_accepted(tmp_path):
    settings = from_text(
        tmp_path,
        '\ufeffstudyNames = ["x", "y"]\nkeep = ["DDelta", "xi"]\n[hyperparameters]\nalpha.a = 2\n"nu.rho" = 7\n'
        "[tuning]\nrAndC2 = 0.3\nlambda = 0.5\n[updates]\ndelta = 0\n"
        "[firstMcmc]\nB = [1, 1]\nDDelta = 0.5\nDelta = 1\n",
    )
    assert (settings.hyperparameters.alpha_a, settings.hyperparameters.nu_rho) == (2, 7)
    assert (settings.tuning.rAndC2, settings.tuning.lambda_) == (0.3, 0.5)
    assert (settings.updates.delta, settings.updates.Delta) == (0, 1)
    assert dict(settings.start_values) == {"b": (1, 1), "Delta": 0.5, "delta": 1}
    assert (settings.study_names, settings.keep) == (("x", "y"), ("xi", "Delta"))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("chanes = 2", "Did you mean 'chains'"),
        ("iterations = 2", "Did you mean 'draws'"),
        ("c2max = 2", "Did you mean 'hyperparameters.c2max'"),
        ("[hyperparameters]\nalpa.a = 2", "Did you mean 'alpha_a'"),
        ("[hyperparameters]\nalpha.a = 2\nalpha_a = 3", "sets alpha_a twice"),
        ("[tuning]\nrAndC = 0.1", "Did you mean 'rAndC2'"),
        ("[tuning]\nrAndC2 = 1", "rAndC2 must be a number between 0 and 1"),
        ("[updates]\nb = 0.5", "updates of b must be a whole number"),
        ("[start_values]\nsigma = 1", "Did you mean 'sigma2'"),
        ('keep = ["gama2"]', "Did you mean 'gamma2'"),
        ('keep = "nu"', "keep must be a list"),
        ("thin = true", "thin must be a whole number"),
        ("tuning = 3", "tuning must be a table"),
        ("format_version = 4", "Upgrade"),
        ("draws = ", "not valid TOML"),
    ],
)
def test_mistakes_are_refused_with_the_file_and_the_nearest_name(tmp_path, text, message):
    with pytest.raises(InputError, match=f"config.toml.*{message}"):
        from_text(tmp_path, text)


def test_settings_are_immutable_and_replace_merges():
    values = {"b": np.ones(3)}
    settings = Settings(start_values=values, updates={"b": 0}, seed=np.int64(3))
    values["b"][0] = 0
    assert settings.start_values["b"] == (1, 1, 1)
    with pytest.raises(dataclasses.FrozenInstanceError):
        settings.seed = 1
    with pytest.raises(TypeError):
        settings.start_values["a"] = 1
    changed = settings.replace(updates={"a": 0})
    assert (changed.updates.a, changed.updates.b, settings.updates.a) == (0, 0, 3)
    assert copy.deepcopy(settings) == settings


TEXT = st.text(st.characters(exclude_categories=["Cs"]))


@given(
    TEXT,
    st.floats(1e-9, 1e9),
    st.none() | st.integers(1, 10**9),
    st.dictionaries(TEXT, st.lists(st.floats(-9, 9), max_size=3)),
)
def test_any_settings_survive_their_file(tmp_path_factory, notes, number, draws, by_gene):
    sections = {"hyperparameters": {"c2max": number, "t_prior": (number, 2)}, "tuning": {"lambda": number}}
    settings = Settings(notes=notes, draws=draws, start_values={"nu": by_gene, "c2": number}, **sections)
    assert from_text(tmp_path_factory.mktemp("config"), settings.to_toml()) == settings


def test_settings_without_effect_are_reported():
    assert ignored_settings(Settings(updates={"b": 0})) == []
    changes = {"tuning": {"rAndC2": 0.3, "nu": 0.5}, "updates": {"a": 5}}
    assert [notice.split()[0] for notice in ignored_settings(Settings(**changes))] == [
        "tuning.nu",
        "updates.a",
        "tuning.rAndC2",
    ]
    assert ignored_settings(Settings(moves="documented", **changes)) == [
        "tuning.nu is ignored: that move has no step size."
    ]
    assert "use the documented moves" in ignored_settings(Settings(updates={"delta": 0}))[0]

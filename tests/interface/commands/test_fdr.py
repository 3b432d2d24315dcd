import json
import re
from itertools import repeat

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from typer.testing import CliRunner

from crossde import fdr
from crossde.cli import app
from crossde.fdr import verdict
from tests.helpers import saved_svg, two_groups

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def run(folder, table, *flags):
    (folder / "in.csv").write_text(table if isinstance(table, str) else table.to_csv(index=False))
    arguments = ["fdr", folder / "in.csv", "--out", folder / "out", *flags]
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)


def voxels():
    x, y, depth = np.indices((20, 25, 6)).reshape(3, -1)
    active = (x < 8) & (y < 8) & (depth == 4)
    return pd.DataFrame({"x": x, "y": y, "z": 10 + 2 * depth, "score": two_groups(len(x), share=0)[0] + 4 * active})


@pytest.fixture(scope="module")
def mapped(tmp_path_factory):
    folder = tmp_path_factory.mktemp("voxels")
    table = voxels().assign(**{"<img src=x>": "<b>"}).iloc[:, [4, 0, 1, 2, 3]]
    result = run(folder, table, "--column", "score", "--statistic", "z", "--coordinates", "x,y,z", "--bayes")
    assert result.exit_code == 0
    return folder / "out", result.stdout


@pytest.fixture(scope="module")
def bayes():
    return fdr.bayes_fdr(voxels()["score"])


def test_results_follow_the_users_columns_and_equal_the_functions(mapped, bayes):
    folder, printed = mapped
    table, z = pd.read_csv(folder / "tests.csv"), voxels()["score"]
    assert list(table)[:7] == ["<img src=x>", "x", "y", "z", "score", "crossde_z", "p"]
    expected = {
        "bh": fdr.adjust(fdr.z_to_p(z)),
        "local_fdr": fdr.local_fdr(z).fdr,
        "bayes_fdr_upper": bayes.fdr_upper,
    }
    for column, values in expected.items():
        np.testing.assert_allclose(table[column], values)
    assert json.loads((folder / "summary.json").read_text())["discoveries"]["bh"] == (table["bh"] < 0.05).sum()
    for words in ("The theoretical null N(0, 1)", "Power is", "assume independent tests"):
        assert words in printed
        assert words in (folder / "report.html").read_text(encoding="utf-8")


def test_the_map_steps_and_plays(mapped, open_page):
    folder, _ = mapped
    table = pd.read_csv(folder / "tests.csv")
    with open_page(folder / "report.html") as page:
        assert page.locator("b, img[src=x]").count() == 0
        called = (table["local_fdr"] < 0.2)[table["z"] == 18].sum()
        assert page.inner_text("#map-status") == f"z = 18: {called} of 500 voxels called."
        picture = page.evaluate("canvas.toDataURL()")
        page.select_option("#map-method", index=0)
        page.locator("#slice").press("ArrowLeft")
        assert (
            page.inner_text("#map-status")
            == f"z = 16: {(table['p'] < 0.05)[table['z'] == 16].sum()} of 500 voxels called."
        )
        assert page.evaluate("canvas.toDataURL()") != picture
        assert page.inner_text("#map-status") in saved_svg(page, "#map-figure")[1]
        assert "Discoveries" in saved_svg(page, "[data-name=methods]")[1]
        counts = {
            row[3]: row[1]
            for row in map(str.split, page.locator("#discoveries tbody tr").all_inner_texts(), repeat("\t"))
        }
        assert [counts[name] for name in ("p", "bh")] == [f"{(table[name] < 0.05).sum():,}" for name in ("p", "bh")]
        assert not re.search(r"[1-9]\d{3}", " ".join(re.findall(r"\.\d+", page.inner_text("#top-tests"))))
        page.click("#play")
        page.wait_for_function("caption.textContent.startsWith('z = 10')")
        page.set_viewport_size({"width": 375, "height": 700})
        assert page.evaluate("document.documentElement.scrollWidth") <= 375


def test_a_number_that_rounds_to_zero_has_no_sign(tmp_path, open_page):
    z = two_groups(1000)[0]
    run(tmp_path, pd.DataFrame({"z": np.append(z, -z) - 1e-4}), "--column", "z", "--statistic", "z")
    assert -5e-4 < fdr.local_fdr(np.append(z, -z) - 1e-4).nulls.loc["mle", "delta"] < 0
    with open_page(tmp_path / "out" / "report.html") as page:
        assert "mean 0.000 ±" in page.inner_text("main") and "-0.000" not in page.inner_text("main")


def test_six_p_values_keep_their_text_and_get_bh_alone(tmp_path):
    text = "id,fold,pv\n0123,-1.50,0.001\nNA,+2,0.01\n=1+1,-3e2,0.04\n,,\nd,,NA\ne,1,0.5\n"
    result = run(tmp_path, text, "--column", "pv", "--statistic", "p")
    assert result.exit_code == 0
    assert "needs at least 100" in result.stdout
    table = pd.read_csv(tmp_path / "out" / "tests.csv", dtype=str, keep_default_na=False)
    assert table["id"].tolist() == ["0123", "NA", "'=1+1", "d", "e"]
    assert table["fold"].tolist() == ["-1.50", "+2", "-3e2", "", "1"]
    assert table["bh"].tolist()[:2] + table["bh"].tolist()[3:] == ["0.004", "0.02", "", "0.5"]
    assert "local_fdr" not in table
    assert run(tmp_path, text, "--column", "pv", "--statistic", "p").exit_code == 2
    assert run(tmp_path, text, "--column", "pv", "--statistic", "p", "--overwrite").exit_code == 0


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--column w --statistic z", "in.csv has no column named 'w'"),
        ("--column id --statistic z", "in.csv, line 2, column 'id': 'a' is not a number"),
        ("--column v --statistic p", "row 2 (index 1) is 1.5"),
        ("--column v --statistic t", "--df"),
        ("--column v --statistic f", "one of z, t, p"),
        ("--column v --statistic z --null mle", "at least 100"),
        ("--column v --statistic z --bayes", "at least 100"),
        ("--column v --statistic z --coordinates v", "two or three columns"),
    ],
)
def test_bad_input_exits_with_2_and_writes_nothing(tmp_path, flags, message):
    result = run(tmp_path, "id,v\na,0.5\nb,1.5\n", *flags.split())
    assert result.exit_code == 2
    assert message in result.stderr
    assert not (tmp_path / "out").exists()


def test_t_z_and_p_lead_to_the_same_results():
    z = two_groups()[0]
    table = pd.DataFrame({"score": z, "t": fdr.z_to_t(z, 12), "pv": fdr.z_to_p(z)})
    of_z = fdr.analyse(table, "score", "z").results
    for other in (fdr.analyse(table, "t", "t", df=12), fdr.analyse(table, "pv", "p", sign="t")):
        np.testing.assert_allclose(other.results[["z", "bh", "local_fdr"]], of_z[["z", "bh", "local_fdr"]], atol=1e-6)
    unsigned = fdr.analyse(table, "pv", "p")
    assert "no sign" in unsigned.notices[-1]
    assert np.abs(unsigned.results["local_fdr"] - of_z["local_fdr"]).mean() < 0.02


def test_a_fallback_is_labelled_and_a_partial_list_gets_no_local_fdr():
    flat = fdr.analyse(pd.DataFrame({"v": np.random.default_rng(0).uniform(-4, 4, 1600)}), "v", "z")
    assert flat.local.null == "theoretical"
    assert any("As a fallback" in notice for notice in flat.notices)
    partial = fdr.analyse(pd.DataFrame({"v": np.linspace(1e-5, 0.001, 500)}), "v", "p", n_tests=20_000)
    assert (partial.local, partial.grenander, partial.pi0) == (None, None, 1)
    assert partial.results["bh"].max() == pytest.approx(0.04)


def test_the_words_follow_the_data():
    def analysis(**mixture):
        return fdr.analyse(pd.DataFrame({"v": two_groups(20_000, **mixture)[0]}), "v", "z")

    strong, widened = analysis(effect=5), analysis(effect=2.5, sigma=1.3)
    assert "N(0, 1) fits" in verdict.null_fit(strong) and "Power is good" in verdict.power(strong)
    assert "does not fit" in verdict.null_fit(widened) and "too optimistic" in verdict.null_fit(widened)
    assert "Power is good" not in verdict.power(widened)


def test_a_notebook_shows_the_verdict_and_the_methods():
    shown = fdr.analyse(voxels(), "score", "z")._repr_html_()
    assert "have p &lt; 0.05" in shown
    assert "<td>Holm</td>" in shown


def test_each_plot_returns_axes_with_something_on_them(bayes):
    analysis = fdr.analyse(voxels(), "score", "z", coordinates=["x", "y", "z"])
    inputs = dict.fromkeys(["p_histogram", "step_up"], analysis.results["p"]) | dict.fromkeys(
        ["methods", "slices"], analysis
    )
    for name in fdr.plots.__all__:
        axes = np.atleast_1d(getattr(fdr.plots, name)(inputs.get(name, bayes if "bayes" in name else analysis.local)))
        assert all(ax.has_data() for ax in axes), name
        pyplot.close(axes[0].figure)

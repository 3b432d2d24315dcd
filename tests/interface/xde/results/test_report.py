import re

import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.axes import Axes

import crossde
from crossde import plots
from crossde.inference.xde.predictive import predictive_check
from crossde.models import StudyStatistics
from crossde.xde.results import verdict
from crossde.xde.results.report import report_page
from tests.helpers import SMALL_GENES, short_fit, small_studies

HOSTILE = "</script><img src=x onerror=window.broken=1>"


@pytest.fixture(scope="module")
def hostile_fit():
    first, *others = small_studies()
    gene = sorted(set.intersection(*(set(s.expression.index) for s in small_studies())))[0]
    first.expression.loc["lonely"] = np.arange(10)
    studies = [
        crossde.Study(
            name, study.expression.rename(index={gene: HOSTILE}), study.is_case, case="<i>ill</i>", control="well"
        )
        for name, study in zip((r"$\oops$", "<b>two</b>", "../three"), (first, *others), strict=True)
    ]
    return short_fit(studies, notes="<script>window.broken=1</script>")


@pytest.fixture(scope="module")
def report_file(hostile_fit, tmp_path_factory):
    folder = tmp_path_factory.mktemp("report")
    hostile_fit.save(folder)
    return folder / "report.html"


@pytest.fixture
def page(open_page, report_file):
    with open_page(report_file) as page:
        yield page


def listed(page):
    return page.locator("#gene-table tbody td:first-child").all_text_contents()


def test_search_sort_filter_and_pages(page, hostile_fit):
    genes = hostile_fit.genes
    assert listed(page) == list(genes["gene"][:15])
    page.click("#next")
    assert listed(page) == list(genes["gene"][15:30])
    assert page.inner_text("#count") == f"16–30 of {SMALL_GENES}."
    page.fill("#search", "GENE1")
    assert set(listed(page)) == {gene for gene in genes["gene"] if "gene1" in gene}
    wanted = list(genes.drop(HOSTILE)["gene"].iloc[[3, 40]])
    page.fill("#search", ", ".join([*wanted, "lonely"]))
    assert listed(page) == wanted
    assert "too few studies: lonely" in page.inner_text("#count")
    page.fill("#search", "")
    for extreme in (genes["effect"].idxmax(), genes["effect"].idxmin()):
        page.get_by_role("button", name="Effect").click()
        assert listed(page)[0] == extreme
    page.select_option("#filter", "-1")
    assert set(listed(page)) == set(genes.index[verdict.directions(genes) < 0])


def test_choosing_a_gene_shows_its_forest_plot(page, hostile_fit):
    row = hostile_fit.genes.iloc[4]
    page.locator("#gene-table tbody tr").nth(4).click()
    assert page.text_content("#gene-view h3") == row["gene"]
    assert page.locator("#gene-view circle").count() == page.locator("#gene-view rect").count() == row["studies"]
    shown = [
        float(text.replace("−", "-"))
        for text in page.locator("#gene-view text[text-anchor=end]").all_text_contents()
        if text != "not measured"
    ]
    expected = []
    for name, study in zip(hostile_fit.studies["study"], small_studies(), strict=True):
        if row["gene"] in study.expression.index:
            means = study.expression.loc[row["gene"]].groupby(study.is_case).mean()
            expected += [row[f"diff_{name}"], means[True] - means[False]]
    assert shown == pytest.approx(expected, abs=0.011)


def test_users_text_stays_text(page, hostile_fit):
    page.fill("#search", "onerror")
    assert listed(page) == [HOSTILE] == [page.text_content("#gene-view h3")]
    assert page.inner_text("h1").startswith("<i>ill</i> against well")
    assert page.evaluate("window.broken") is None
    assert page.locator("b, img[src=x]").count() == 0
    assert "<i>ill" not in hostile_fit._repr_html_()


@pytest.mark.parametrize("width", [375, 1200, 1366])
def test_the_page_fits_its_window(page, width):
    page.set_viewport_size({"width": width, "height": 700})
    assert page.evaluate("document.documentElement.scrollWidth") <= width
    last = page.locator("#gene-table th").last
    assert last.inner_text() == "Differ"
    assert width < 1200 or page.evaluate("(box => box.scrollWidth <= box.clientWidth)(byId('gene-table').parentNode)")


def test_the_volcano_plot_and_the_table_lead_to_each_other(page, hostile_fit):
    genes, canvas = hostile_fit.genes, page.locator("#volcano canvas")
    picture = canvas.screenshot()
    page.fill("#search", genes["gene"].iloc[30])
    assert canvas.screenshot() != picture
    box, surest = canvas.bounding_box(), genes.loc[genes["p_value"].idxmin()]
    share = (surest["log_fold_change"] / (1.05 * genes["log_fold_change"].abs().max()) + 1) / 2
    canvas.click(position={"x": 46 + share * (box["width"] - 56), "y": 10 + (box["height"] - 50) * (1 - 1 / 1.05)})
    assert page.text_content("#gene-view h3") == page.text_content("#gene-table .chosen button") == surest["gene"]
    assert page.input_value("#search") == ""


def test_sections_come_in_order_and_the_verdict_is_honest(small_fit, report_file):
    text = report_page(small_fit)
    assert re.findall(r'<section id="(\w+)"', text) == [
        "verdict",
        "genes",
        "agreement",
        "input",
        "diagnostics",
        "methods",
    ]
    assert "can be trusted" in text and "seed 0" in text and "at most 5% of the called genes are wrong" in text
    assert "cannot be trusted" in report_file.read_text(encoding="utf-8")
    assert small_fit.genes["gene"].iloc[0] in small_fit._repr_html_()
    assert pyplot.get_fignums() == []


@pytest.mark.parametrize("name", plots.__all__)
def test_each_plot_returns_axes_with_something_on_them(small_fit, name):
    axes = np.atleast_1d(getattr(plots, name)(small_fit, *small_fit.genes.index[: name == "forest"]))
    assert all(isinstance(ax, Axes) and ax.has_data() for ax in axes)
    pyplot.close(axes[0].figure)


def test_the_volcano_plot_and_the_heat_map_show_the_fits_numbers(small_fit):
    genes = small_fit.genes
    up = genes[genes["called"] & (genes["z"] > 0)]
    points = plots.volcano(small_fit).lines[2].get_xydata()
    np.testing.assert_allclose(points, np.column_stack([up["log_fold_change"], -np.log10(up["p_value"])]))
    ax = plots.heat_map(small_fit, top=genes["called"].sum() + 1)
    names = [label.get_text() for label in ax.get_yticklabels()]
    assert {name for name in names if "not called" not in name} == set(genes.index[genes["called"]])
    study = next(study for study in small_studies() if names[0] in study.expression.index)
    groups = study.expression.loc[names[0]].groupby(study.is_case)
    sd = np.sqrt(np.average(groups.var(), weights=groups.count() - 1))
    assert ax.images[0].get_array()[0].compressed()[0] == pytest.approx(groups.mean().diff().iloc[1] / sd)
    pyplot.close("all")


def test_forest_names_the_nearest_gene(small_fit):
    gene = small_fit.genes["gene"].iloc[0]
    with pytest.raises(crossde.InputError, match=f"Did you mean '{gene}'"):
        plots.forest(small_fit, gene.upper())


def test_predictive_check_passes_the_right_model_and_fails_a_wrong_one():
    generator = np.random.default_rng(0)
    is_case = np.arange(12) < 5
    values = generator.normal(size=(2, 3000, 12)) + generator.normal(0, 0.5, (2, 3000, 1)) * (2 * is_case - 1)
    values[1] *= np.exp(generator.normal(size=(3000, 1)))  # this study's variances differ, unlike the model's
    fixed = {"xi": 1.0, "c2": 0.25, "tau2R": 1.0, "b": 0.0, "l": 1.0, "t": 1e-8, "lambda": 1.0, "theta": 1e-8}
    draws = {name: np.full((1, 1), value) for name, value in fixed.items()}
    observed, replicated = predictive_check(generator, draws, StudyStatistics.from_arrays(values, [is_case] * 2))
    distance = np.abs(observed - replicated.mean(axis=0)) / replicated.std(axis=0)
    assert distance[:, 0].max() < 4
    assert distance[1, 1].max() > 10

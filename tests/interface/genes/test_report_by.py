"""The report and the plots of a fit with ``by``."""

import dataclasses
import html
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

import crossde
from crossde import plots
from crossde.genes import subgroup_words
from crossde.genes.results import observed_differences
from crossde.genes.views.study_kinds import kinds
from tests.interface.genes.test_report import SVG, listed, numbers_in, report_page
from tests.interface.genes.test_subgroups import BRAIN_UP, SETS, fitted

pytestmark = [pytest.mark.filterwarnings("ignore::UserWarning"), pytest.mark.usefixtures("without_pictures")]
LONE = "<b>$fat$</b>"  # a group of one study, which alone has the genes only1 and only2
KINDS = [LONE, *["liver", "brain"] * 4]
BRAINS, LIVERS = ["brain2", "brain4", "brain6", "brain8"], ["liver1", "liver3", "liver5", "liver7"]
ESTIMATE, FORECAST = ["log_fold_change", "lower", "upper"], ["new_study_lower", "new_study_upper"]


@pytest.fixture(autouse=True)
def closed_figures():
    yield
    pyplot.close("all")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("by")
    fitted(KINDS, gene_sets=SETS, out=folder)
    return folder


@pytest.fixture(scope="module")
def fit(folder):
    return crossde.load(folder)


@pytest.fixture
def page(open_page, folder):
    with open_page(folder / "report.html") as page:
        yield page


@pytest.fixture
def opened(open_page, tmp_path):
    def opened(fit):
        (tmp_path / "report.html").write_text(report_page(fit), encoding="utf-8")
        return open_page(tmp_path / "report.html")

    return opened


def forests(page, fit, gene):
    """The names, the numbers beside them and the words: of the page's saved figure, and then of Python's."""
    page.fill("#search", gene)
    with page.expect_download() as download:
        page.click("#forest button[value=svg]")
    svg = ElementTree.parse(download.value.path()).getroot()
    rows = svg.findall(f"{SVG}g")
    beside = [" ".join(text.text for text in row.iter(f"{SVG}text") if not len(text)) for row in rows]
    words = " ".join(text.text for text in svg.findall(f"{SVG}text"))
    yield [row.find(f".//{SVG}title").text for row in rows], beside, words
    ax = plots.forest(fit, gene)
    names, beside = ([label.get_text() for label in axes.get_yticklabels()] for axes in (ax, ax.child_axes[0]))
    yield [name.replace(r"\$", "$") for name in names], beside, ax.texts[0].get_text().replace("\n", " ")


def test_the_verdict_the_notebook_and_the_methods_say_what_was_compared(page, fit):
    for text in (page.inner_text("#verdict"), html.unescape(fit._repr_html_())):
        assert all(finding in text for finding in subgroup_words.findings(fit)) and "depends on tissue" in text
    methods = page.inner_text("#methods")
    assert "Knapp and Hartung (2003)" in methods and "Knapp G" in methods and "parabola" not in methods
    assert page.locator("b").count() == 0
    assert "Knapp" not in report_page(dataclasses.replace(fit, by_group=None))


def test_both_forest_plots_put_the_studies_under_their_groups_numbers(page, fit):
    gene = fit.genes["q_by"].idxmin()
    own = fit.by_group[fit.by_group["gene"] == gene].set_index("group")
    new, overall = "a new study", ["Pooled", "Mean", "A new study"]
    for names, beside, words in forests(page, fit, gene):
        assert names == [LONE, f"{LONE}0", "brain", *BRAINS, new, "liver", *LIVERS, new, *overall]
        for group, row in own.iterrows():
            at = names.index(group)
            assert numbers_in(beside[at])[:3] == pytest.approx(list(row[ESTIMATE]), abs=0.006)
            if group != LONE:
                assert numbers_in(beside[at + 5]) == pytest.approx(list(row[FORECAST]), abs=0.006)
        assert "Its effect depends on tissue (q = " in words and "within brain." in words
    for _, _, words in forests(page, fit, fit.genes["q_by"].idxmax()):
        assert "does not show that its effect depends on tissue" in words


def test_the_menu_gives_each_groups_list_with_its_numbers(page, fit):
    for group, own in fit.by_group[fit.by_group["called"]].groupby("group"):
        is_up = own["log_fold_change"] > 0
        for way, rows in (("", own), (" up", own[is_up]), (" down", own[~is_up])):
            page.select_option("#filter", label=f"Called{way} in {group} ({len(rows)})")
            assert set(page.evaluate("view.rows.map((row) => allGenes[row])")) == set(rows["gene"])
        page.select_option("#filter", label=f"Called in {group} ({len(own)})")
        gene, _, holds, *numbers, _ = page.locator("#gene-table tbody tr").first.locator("td").all_inner_texts()
        row = own.set_index("gene").loc[gene]
        assert row["p_value"] == pytest.approx(own["p_value"].min(), rel=0.01) and (holds != "no") == row["replicable"]
        assert numbers_in(" ".join(numbers)) == pytest.approx(list(row[[*ESTIMATE, "q_value"]]), abs=0.006)
    page.select_option("#filter", label=f"Depends on tissue ({fit.genes['differs_by'].sum()})")
    assert fit.genes.loc[listed(page), "differs_by"].all() and set(listed(page)) <= set(BRAIN_UP)
    assert fit.genes.loc[listed(page)[0], "q_by"] == pytest.approx(fit.genes["q_by"].min(), rel=0.01)
    page.select_option("#filter", "")
    assert page.inner_text("#count") == f"1–15 of {len(fit.genes)}." and "General" in page.inner_text("#gene-table")


def test_a_gene_of_one_group_is_found_with_its_result(page, fit):
    (_, row), *_ = fit.by_group[fit.by_group["gene"] == "only1"].iterrows()
    assert "only1" not in fit.genes.index
    for names, beside, words in forests(page, fit, "only1"):
        assert names == [LONE] and "only within groups" in words and "called higher" in words
        assert numbers_in(beside[0])[:3] == pytest.approx(list(row[ESTIMATE]), abs=0.006)
    assert f"Only in {LONE}: {row['log_fold_change']:+.2f}" in page.inner_text("#gene-table tbody")
    page.fill("#search", "")
    page.select_option("#filter", "up-in-0")
    assert {"only1", "only2"} <= set(listed(page)) and "not in the volcano plot: 2." in page.inner_text("#count")


def test_a_set_that_depends_on_the_column_is_listed_even_if_not_called(opened, fit):
    sets, genes = fit.gene_sets.copy(), fit.genes.copy()
    sets.loc["in brain", ["called", "heading"]] = False, ""
    genes.loc["g000", ["p_by", "q_by", "differs_by"]] = np.nan, np.nan, False
    changed = dataclasses.replace(fit, gene_sets=sets, genes=genes)
    with opened(changed) as page:
        cells = page.locator("#set-table tbody tr", has_text="in brain").locator("td").all_inner_texts()
        assert cells[:2] == ["in brain", "not called"] and cells[6].startswith("yes, q = ")
        assert numbers_in(cells[6]) == pytest.approx([sets.loc["in brain", "q_by"]], rel=0.35, abs=0.0006)
        assert all("Too few studies have this gene" in words for _, _, words in forests(page, changed, "g000"))
        assert page.locator("#gene-table tbody td").last.inner_text() == "–"


def test_the_heat_map_and_the_sets_plot_put_a_groups_studies_together(fit):
    studies, ax = [f"{LONE}0", *BRAINS, *LIVERS], plots.heat_map(fit, top=1)
    raw = observed_differences(fit)["standardised"].sel(gene=ax.get_yticklabels()[0].get_text(), study=studies)
    np.testing.assert_allclose(ax.images[0].get_array()[0], raw)
    for axes in (ax, plots.gene_sets(fit)):
        assert [label.get_text() for label in axes.get_xticklabels()][1:9] == studies[1:]
        above = axes.child_axes[0]
        assert [label.get_text() for label in above.get_xticklabels()][1:] == ["brain", "liver"]
        assert list(above.get_xticks()) == [0, 2.5, 6.5]


def test_groups_with_numbers_in_their_names_stand_in_that_order(fit):
    hours = fit.studies["group"].map({LONE: "24 h", "liver": "3 h", "brain": "0.5 h"})
    assert list(kinds(dataclasses.replace(fit, studies=fit.studies.assign(group=hours))).unique()) == [
        "0.5 h",
        "3 h",
        "24 h",
    ]


def test_a_number_orders_the_studies_and_has_its_slope_stated(opened):
    fit = fitted(["brain", "liver"] * 4, "dose")
    gene, order = fit.genes["q_by"].idxmin(), [*LIVERS, "brain0", *BRAINS[:3]]
    slope = list(fit.by_group.set_index("gene").loc[gene, ESTIMATE])
    with opened(fit) as page:
        (names, beside, in_page), (labels, _, in_python) = forests(page, fit, gene)
        assert page.locator("#filter optgroup").count() == 0 and "parabola" in page.inner_text("#methods")
    doses = pd.Series([0.5] * 4 + [2.5] * 4, order)
    assert names[:8] == order and [numbers_in(text)[0] for text in beside[:8]] == list(doses)
    assert labels[:8] == [f"{study}, dose {dose}" for study, dose in doses.items()]
    for words in (in_page, in_python):
        stated = words.partition("the slope of its log fold change is")[2].partition(")")[0]
        assert numbers_in(stated) == pytest.approx(slope, rel=0.05)


def test_one_study_in_each_group_claims_no_meta_regression():
    fit = fitted(["brain", "liver", "fat"])
    text = report_page(fit)
    assert "Knapp" not in text and "beyond their own errors" in text
    assert "differs between these studies" in plots.forest(fit, fit.genes["q_by"].idxmin()).texts[0].get_text()

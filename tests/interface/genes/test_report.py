import dataclasses
import html
import re
from urllib.parse import unquote
from xml.etree import ElementTree

import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.axes import Axes
from matplotlib.colors import to_hex
from scipy import stats

import crossde
from crossde import plots
from crossde.genes import verdict
from crossde.genes.lists import directions
from crossde.genes.views import gene_plots
from crossde.genes.views.report import report_begun
from crossde.output.pages import embedded_image
from crossde.output.plotting import BLUE, ORANGE, PALE_ORANGE
from tests.helpers import ROOT, SMALL_GENES, short_fit, small_studies

SVG = "{http://www.w3.org/2000/svg}"
HOSTILE = "</script><img src=x onerror=window.broken=1>"


def report_page(fit):
    with report_begun(fit) as page:
        return page()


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
    return with_both_lists(short_fit(studies, notes="<script>window.broken=1</script>"))


def with_both_lists(fit):
    """Every other called gene is replicable, and the first gene rests on one study, whatever the model found."""
    genes = fit.genes.assign(replicable=fit.genes["called"] & (np.arange(len(fit.genes)) % 2 == 1))
    genes.loc[genes.index[0], "carried_by"] = fit.studies["study"].iloc[1]
    return dataclasses.replace(fit, genes=genes)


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
    assert "1 of the 2 studies needed: lonely" in page.inner_text("#search-notes")
    page.fill("#search", "")
    for extreme in (genes["log_fold_change"].idxmax(), genes["log_fold_change"].idxmin()):
        page.get_by_role("button", name="Log FC").click()
        assert listed(page)[0] == extreme
    page.select_option("#filter", "-1")
    assert set(listed(page)) == set(genes.index[directions(genes) < 0])


def test_the_verdict_and_the_filters_give_both_lists(page, hostile_fit):
    genes, direction = hostile_fit.genes, directions(hostile_fit.genes)
    for name in ("called", "replicable"):
        assert page.inner_text(f"#{name} strong") == f"{genes[name].sum()} {name}"
    for text in (page.inner_text("#verdict"), html.unescape(hostile_fit._repr_html_())):
        assert f"{verdict.calls(hostile_fit)} {verdict.replicable(hostile_fit)}" in text
    assert page.locator("#gene-table th").all_inner_texts()[:3] == ["Gene", "Called", "Replicable"]
    assert 0 < genes["replicable"].sum() < genes["called"].sum()
    for choice, wanted in {
        "called": genes["called"],
        "replicable": genes["replicable"],
        "called-only": genes["called"] & ~genes["replicable"],
        "replicable-up": genes["replicable"] & (direction > 0),
        "replicable-down": genes["replicable"] & (direction < 0),
    }.items():
        page.select_option("#filter", choice)
        assert listed(page) == list(genes.index[wanted][:15])


def test_the_warnings_about_studies_reach_the_report_and_the_notebook(small_fit, monkeypatch):
    monkeypatch.setattr(verdict, "study_dependence", lambda fit: ["One study stands apart."])
    monkeypatch.setattr("crossde.genes.views.report.embedded_image", lambda *_: {"svg": "", "width": 1})
    assert "One study stands apart." in report_page(small_fit).partition('id="genes"')[0]
    assert "One study stands apart." in small_fit._repr_html_()


def numbers_in(text):
    return [float(number) for number in re.findall(r"-?\d[\d.]*(?:e-\d+)?", text.replace("−", "-"))]


@pytest.mark.parametrize("lacks_a_study", [False, True])
def test_both_forest_plots_give_the_tables_numbers(page, hostile_fit, lacks_a_study):
    genes = hostile_fit.genes
    row = genes[(genes["studies"] < 3) == lacks_a_study].iloc[0]
    own = hostile_fit.by_study[hostile_fit.by_study["gene"] == row["gene"]].set_index("study")
    own["margin"] = own["se"] * stats.t.isf(0.025, own["df"])
    estimates = [*own.reindex(hostile_fit.studies["study"])[["estimate", "margin", "p_value"]].to_numpy()]
    estimates.append((row["log_fold_change"], 1.96 * row["log_fold_change_sd"], row["p_value"]))

    page.fill("#search", row["gene"])
    assert page.text_content("#gene-view h3") == row["gene"]
    assert page.locator("#forest circle").count() == page.locator("#forest rect").count() == row["studies"]
    in_page = [" ".join(line.locator("text").all_text_contents()[1:]) for line in page.locator("#forest .row").all()]
    ax = plots.forest(hostile_fit, row["gene"])
    in_python = [label.get_text() for label in ax.child_axes[0].get_yticklabels()]
    for *lines, mean, forecast in (in_page, in_python):
        expected = list(row[["mean_log_fold_change", "mean_lower", "mean_upper"]])
        assert numbers_in(mean) == pytest.approx(expected, abs=0.006)
        assert numbers_in(forecast) == pytest.approx([row["new_study_lower"], row["new_study_upper"]], abs=0.006)
        for line, (estimate, margin, p) in zip(lines, estimates, strict=True):
            if np.isnan(estimate):
                assert line == "not measured"
                continue
            *shown, shown_p = numbers_in(line)
            assert shown == pytest.approx([estimate, estimate - margin, estimate + margin], abs=0.006)
            assert shown_p == pytest.approx(p, rel=0.35 if p < 0.01 else 0.06)  # a tiny p has one digit in the page
    pyplot.close("all")


def test_both_forest_plots_say_the_same_in_words(page, hostile_fit):
    row = hostile_fit.genes.iloc[0]
    *sentences, _ = plots.forest(hostile_fit, row["gene"]).texts[0].get_text().split("\n")
    in_page = " ".join(page.locator("#forest text").all_text_contents())
    assert all(sentence in in_page for sentence in sentences)
    assert "may not hold" in in_page and f"{row['i2']:.0%} is beyond" in in_page and "rests on <b>two</b>" in in_page
    pyplot.close("all")


def test_each_figure_is_saved_as_svg_with_its_text(page, hostile_fit):
    words = {}
    for figure in page.locator("figure").all():
        page.reload()  # Chromium drops a page's downloads after ten in quick succession
        page.fill("#search", HOSTILE)
        with page.expect_download() as download:
            figure.locator("button[value=svg]").click()
        svg = ElementTree.parse(download.value.path())
        assert {element.tag for element in svg.iter()}.isdisjoint({f"{SVG}script", f"{SVG}img"})
        words[download.value.suggested_filename] = [text.text for text in svg.iter(f"{SVG}text")]
    assert len(words) == 11 and all(words.values())
    assert {"<b>two</b>", r"$\oops$"} <= set(words["correlations.svg"])
    assert "log fold change, <i>ill</i> − well" in words["volcano.svg"]
    assert HOSTILE in next(texts for name, texts in words.items() if name.startswith("forest_"))


@pytest.mark.parametrize("figure", ["#volcano", "#forest", "[data-name=correlations]"])
def test_a_figure_is_printed_alone_on_a_page_of_its_size(page, figure):
    title = page.title()
    page.evaluate("() => { window.print = () => { window.asked = true; }; }")
    page.click(f"{figure} button[value=pdf]")
    page.wait_for_function("window.asked")
    width = page.evaluate("byId('printed').naturalWidth")
    pdf = page.pdf(prefer_css_page_size=True)
    (box,) = re.findall(rb"/MediaBox \[0 0 ([\d.]+)", pdf)
    assert float(box) == pytest.approx(0.75 * width, abs=3) and b"/Font" in pdf
    assert page.locator("#printed").count() == 0 and page.title() == title


def test_only_dense_points_become_pixels_and_any_name_leaves_valid_svg():
    def embedded(points):
        def draw(figure):
            figure.add_subplot(title="a'b #1 & 5%25\x07").plot(np.arange(points), ".")

        address = embedded_image(draw)["svg"]
        assert not set(address) & set("'#&")
        return ElementTree.fromstring(unquote(address))

    sparse, dense = embedded(50), embedded(5000)
    assert [len(list(svg.iter(f"{SVG}image"))) for svg in (sparse, dense)] == [0, 1]
    assert "a'b #1 & 5%25 " in [text.text for text in dense.iter(f"{SVG}text")]


@pytest.mark.filterwarnings("ignore:.*earlier version")
@pytest.mark.parametrize("folder", ["run-v1", "finished-run-v1", "run-v2"])
def test_an_older_run_shows_what_it_has(folder, open_page, tmp_path):
    fit = crossde.load(ROOT / "tests" / "stored" / folder)
    rows = [*fit.studies["study"], *["Pooled"] * ("called" in fit.genes)]
    (tmp_path / "report.html").write_text(report_page(fit), encoding="utf-8")
    with open_page(tmp_path / "report.html") as page:
        for text in (page.inner_text("#verdict"), html.unescape(fit._repr_html_())):
            assert "--resume" in verdict.doubts(fit)[0] and verdict.doubts(fit)[0] in text
        assert page.locator("#forest .row title").all_text_contents() == rows
        assert page.locator("#replicable, option[value=replicable]").count() == 0
    assert [label.get_text() for label in plots.forest(fit, fit.genes.index[0]).get_yticklabels()] == rows
    assert not any("only" in label.get_text() for label in plots.heat_map(fit).get_yticklabels())
    pyplot.close("all")


def test_users_text_stays_text(page, hostile_fit):
    page.fill("#search", HOSTILE)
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
    assert last.inner_text() == "Studies"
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


@pytest.mark.parametrize("name", [name for name in plots.__all__ if name != "gene_sets"])  # that has its own test
def test_each_plot_returns_axes_with_something_on_them(small_fit, name):
    axes = np.atleast_1d(getattr(plots, name)(small_fit, *small_fit.genes.index[: name == "forest"]))
    assert all(isinstance(ax, Axes) and ax.has_data() for ax in axes)
    pyplot.close(axes[0].figure)


def test_the_volcano_plot_and_the_heat_map_show_the_fits_numbers(small_fit):
    fit = with_both_lists(small_fit)
    genes, lines = fit.genes, {line.get_color(): line for line in plots.volcano(fit).lines}
    only = genes["called"] & ~genes["replicable"]
    for colour, chosen in ((ORANGE, genes["replicable"]), (PALE_ORANGE, only)):
        up = genes[chosen & (genes["z"] > 0)]
        expected = np.column_stack([up["log_fold_change"], -np.log10(up["p_value"])])
        np.testing.assert_allclose(lines[colour].get_xydata(), expected)
    first = plots.heat_map(fit, top=genes["replicable"].sum()).get_yticklabels()
    assert {label.get_text() for label in first} == set(genes.index[genes["replicable"]])
    ax = plots.heat_map(fit, top=genes["called"].sum() + 1)
    names, _, marks = np.transpose([label.get_text().partition(" ") for label in ax.get_yticklabels()])
    assert set(names[marks == "(called only)"]) == set(genes.index[only]) and sum(marks == "(not called)") == 1
    study = next(study for study in small_studies() if names[0] in study.expression.index)
    groups = study.expression.loc[names[0]].groupby(study.is_case)
    sd = np.sqrt(np.average(groups.var(), weights=groups.count() - 1))
    assert ax.images[0].get_array()[0].compressed()[0] == pytest.approx(groups.mean().diff().iloc[1] / sd)
    pyplot.close("all")


def test_a_study_of_huge_values_neither_bleaches_the_heat_map_nor_flattens_the_pairs(small_fit, monkeypatch):
    raw = gene_plots.observed_differences(small_fit)
    raw["standardised"][:] = [[80], [2], [-2]]
    raw["standardised"][1].loc[small_fit.genes.index[-1]] = 2000
    monkeypatch.setattr(gene_plots, "observed_differences", lambda fit: raw)
    scale = plots.heat_map(small_fit).images[0].norm
    assert scale(0) == 0.5 and scale(2) > 0.7 and scale(-2) < 0.3
    assert plots.pairwise_effects(small_fit)[0].get_ylim()[1] < 12
    pyplot.close("all")


def test_orange_is_up_and_blue_is_down_in_every_plot(small_fit):
    for plot in (plots.heat_map, plots.correlations):
        colours = plot(small_fit).images[0].cmap
        assert (to_hex(colours(0.0)), to_hex(colours(1.0))) == (BLUE, ORANGE)
    all_hold = dataclasses.replace(small_fit, genes=small_fit.genes.assign(replicable=small_fit.genes["called"]))
    for ax in (plots.volcano(all_hold), plots.pairwise_effects(all_hold)[0]):
        places = {line.get_color(): line.get_xdata() for line in ax.lines}
        assert np.nanmedian(places[BLUE]) < 0 < np.nanmedian(places[ORANGE])
    for ax in (plots.convergence(small_fit), plots.traces(small_fit)[0]):
        assert {to_hex(line.get_color()) for line in ax.lines}.isdisjoint({BLUE, ORANGE, "#1f77b4", "#ff7f0e"})
    pyplot.close("all")


def test_forest_names_the_nearest_gene(small_fit):
    gene = small_fit.genes["gene"].iloc[0]
    with pytest.raises(crossde.InputError, match=f"Did you mean '{gene}'"):
        plots.forest(small_fit, gene.upper())

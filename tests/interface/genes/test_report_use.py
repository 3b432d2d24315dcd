"""Working in the report: searching, exporting, pathways, the keyboard and Methods. The tests share one page."""

import dataclasses
import io
import re

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import crossde
from crossde.genes.views.methods import may_have_ranks
from crossde.genes.views.packing import NUMBER, PROBABILITY
from crossde.output.notices import of_study
from crossde.output.tables import read_csv
from crossde.studies.alignment import align
from crossde.studies.known_genes import KnownGenes
from tests.helpers import downloaded, saved_svg
from tests.interface.genes.test_report import listed, report_page

pytestmark = [pytest.mark.filterwarnings("ignore::UserWarning"), pytest.mark.usefixtures("without_pictures")]
ODD = ["SEPT2", "=1+1", "0123", 'A<&>"B']
GENES = [*ODD, "SLC2A1", "POGLUT1", "EPOR", "TNFRSF11B", *(f"G{n}" for n in range(288)), "MYC", "TNF", "EPO", "LOST"]
ENSEMBL = pd.Series([f"ENSG{number:011}" for number in range(len(GENES))], GENES)
STUDIES = [f"skin_biopsies_of_the_{arm}_cohort_sequenced_in_the_second_year_of_the_trial" for arm in "abc"]
SETS = {"HALLMARK_OXIDATIVE_PHOSPHORYLATION": GENES[8:38], "WNT": GENES[54:84]}
SETS |= {f"other {first}": GENES[first : first + 15] for first in range(140, 260, 6)}


def counted_studies(ids, **options):
    """The first 60 genes go up. EPO has no reads, and TNF has some in the first study alone."""
    generator, tables, samples = np.random.default_rng(0), {}, []
    for name, own in zip(STUDIES, ids, strict=True):
        means = np.outer(generator.uniform(200, 2000, len(GENES)), np.ones(8))
        means[:60, 4:] *= generator.uniform(1.5, 4, (60, 1))
        counts = pd.DataFrame(generator.negative_binomial(30, 30 / (30 + means)), GENES).add_prefix(f"{name}_")
        counts.loc["MYC"] = counts.sum() // 300
        counts.loc[["EPO"] if name == STUDIES[0] else ["EPO", "TNF"]] = 0
        tables[name] = counts.set_axis(list(own))
        samples += [
            (sample, "ill" if place > 3 else "well", f"{name}{max(place, 1)}") for place, sample in enumerate(counts)
        ]
    sheet = pd.DataFrame(samples, columns=["sample", "state", "donor"])
    return crossde.read_studies(tables, "state", "ill", samples=sheet, unit="donor", **options)


@pytest.fixture(scope="module")
def id_map():
    table = pd.DataFrame({"symbol": GENES, "ensembl_gene_id": ENSEMBL.to_numpy(), "entrez_id": np.arange(300) + 7000})
    return table.assign(alias_symbol=table["symbol"].map({"SLC2A1": "GLUT1", "EPOR": "EPO"}).fillna(""))[:-1]


@pytest.fixture(scope="module")
def folder(tmp_path_factory, id_map):
    folder = tmp_path_factory.mktemp("use")
    studies = counted_studies([ENSEMBL, ENSEMBL + ".5", ENSEMBL], id_map=id_map)
    crossde.fit(studies, quick=True, gene_sets=SETS, out=folder / "first", progress=False)
    crossde.load(folder / "first").save(folder / "again")  # so the page has only what was stored
    return folder / "again"


@pytest.fixture(scope="module")
def fit(folder):
    return crossde.load(folder)


@pytest.fixture(scope="module")
def shared_page(open_page, folder):
    with open_page(folder / "report.html") as page:
        yield page


@pytest.fixture
def page(shared_page):
    shared_page.set_viewport_size({"width": 1200, "height": 600})
    shared_page.evaluate("history.replaceState(null, '')")
    shared_page.reload()
    return shared_page


def search(page, query):
    page.fill("#search", query)
    return page.locator("#gene-view h3").all_inner_texts(), page.inner_text("#search-notes")


def test_every_gene_of_the_files_is_fitted_or_left_out_with_its_reason(fit):
    assert fit.left_out.to_numpy().tolist() == [
        ["TNF", 1, "has values for both classes in 1 of the 2 studies needed, and low counts in 2"],
        ["EPO", 0, "has low counts in every study that has it"],
        [ENSEMBL["LOST"], 0, "is not mapped to one gene"],
        [ENSEMBL["LOST"] + ".5", 0, "is not mapped to one gene"],
    ]
    assert set(fit.genes["gene"]) == set(GENES[:-3])


@pytest.mark.parametrize("spelling", ["{}.5", "{}|x{}"])
def test_a_gene_with_low_counts_is_left_out_once_however_the_studies_spell_it(spelling):
    other = [spelling.format(gene, place) for place, gene in enumerate(ENSEMBL)]
    names = pd.DataFrame({"gene": ENSEMBL.to_numpy(), "symbol": GENES})
    left_out, other_ids = KnownGenes.of(
        align(counted_studies([ENSEMBL, other, ENSEMBL], annotation=names), crossde.Settings())
    )
    assert list(left_out["gene"]) == list(ENSEMBL[["TNF", "EPO"]]) and "low counts in 2" in left_out["reason"][0]
    assert other_ids.set_index("gene")["ids"][ENSEMBL["EPO"]] == f"{other[-2]}; EPO"


def test_a_search_gives_the_gene_itself_or_says_why_not(page):
    for query in ("slc2a1", "GLUT1", ENSEMBL["SLC2A1"], ENSEMBL["SLC2A1"] + ".12", "7004"):
        assert search(page, query)[0] == listed(page)[:1] == ["SLC2A1"]
    for query, reason in {
        "EPO": "low counts",
        "TNF": "1 of the 2 studies",
        "GLUT": "Not found",
        ENSEMBL["EPO"]: "(EPO)",
    }.items():
        shown, notes = search(page, query)
        assert shown == [] and reason in notes and page.is_hidden("#forest")
    _, notes = search(page, f'"G7", GLUT1; EPO nothing {ENSEMBL["LOST"]} nought')
    assert set(listed(page)) == {"G7", "SLC2A1"}
    assert all(end in notes for end in ("has it: EPO.", "knows: nothing, nought.", "GLUT1 (SLC2A1)", "not mapped"))
    page.select_option("#filter", "replicable")
    assert search(page, "MYC") == ([], "Fitted, but not in this list: MYC.")


def test_a_list_may_be_pasted_from_code_or_a_sentence(page):
    for query in ("['G7', 'GLUT1']", 'c("G7", "GLUT1")', "(G7, GLUT1).", "“G7” ‘GLUT1’"):
        assert "Not found" not in search(page, query)[1] and set(listed(page)) == {"G7", "SLC2A1"}


def test_a_run_that_knows_no_aliases_says_how_to_get_them(page, open_page, fit, tmp_path):
    assert "--id-map" not in search(page, "nothing")[1]
    plain = dataclasses.replace(fit, other_ids=None, genes=fit.genes.drop(columns=list(fit.annotation_columns)))
    (tmp_path / "report.html").write_text(report_page(plain), encoding="utf-8")
    with open_page(tmp_path / "report.html") as other:
        assert "--id-map" in search(other, "GLUT1")[1] and not search(other, "SLC2A1")[1]


def test_the_table_shows_the_numbers_of_the_csv_file(page, fit):
    for row, line in zip(fit.genes.itertuples(), page.locator("#gene-table tbody tr").all_inner_texts(), strict=False):
        cells = line.replace("−", "-").split("\t")
        assert cells[:3] == [row.gene, *("up" if is_listed else "no" for is_listed in (row.called, row.replicable))]
        assert cells[5:8] == [f"{row.log_fold_change:+.2f}", f"{row.mean_log_fold_change:+.2f}", f"{row.tau:.2f}"]
        assert float(cells[8]) == float(f"{row.q_value:.0e}") and cells[-1] == str(row.studies)


@given(st.lists(st.floats(1e-50, 1e20) | st.floats(-1e3, -1e-3) | st.sampled_from([0, 1, 5, 1e-3]), min_size=1))
def test_a_packed_number_is_rounded_as_the_number_itself_is(shared_page, numbers):
    for precision, values in ((NUMBER, numbers), (PROBABILITY, [*numbers, 3.14159e-310])):
        packed = precision.packed(pd.Series([*values, np.nan]))
        unpacking = "([packed, length]) => Array.from({ length }, (_, row) => numberAt(packed, row))"
        *found, missing = shared_page.evaluate(unpacking, [packed, len(values) + 1])
        form = f".{precision.digits - 1}g"
        for one, value in zip(found, values, strict=True):  # a tie may go either way
            assert format(one, form) in (format(value, form), format(value * (1 + 1e-11), form))
        assert missing is None


def test_all_the_filtered_rows_are_exported_with_text_as_text(page, fit):
    page.select_option("#filter", "called")
    wanted = fit.genes[fit.genes["called"]]
    assert len(wanted) > 45 and set(ODD) <= set(wanted["gene"])
    file = downloaded(page, "#as-csv")
    assert file.suggested_filename == "selected_genes_Called.csv" and "\n'=1+1," in file.path().read_text("utf-8")
    sheet = openpyxl.load_workbook(io.BytesIO(downloaded(page, "#as-xlsx").path().read_bytes())).active
    assert {cell.data_type for cell in sheet["A"]} == {"s"}
    header, *rows = sheet.values
    for table in (read_csv(file.path(), ("gene",)), pd.DataFrame(rows, columns=header)):
        assert {"gene", "replicable", "log_fold_change", "p_value", "q_value"} <= set(table)
        for name, column in table.items():
            form = ".3g" if name in ("p_value", "q_value") else ".4g"
            assert list(column) == [float(format(x, form)) if isinstance(x, float) else x for x in wanted[name]]

    page.click("#copy")
    assert page.inner_text("#exported") == f"Copied {len(wanted)} genes."
    read = "['plain', 'html'].map((kind) => event.clipboardData.getData(`text/${kind}`))"
    page.evaluate(f"document.addEventListener('paste', (event) => (window.pasted = {read}))")
    page.press("#set-search", "Control+V")
    plain, markup = page.evaluate("pasted")
    assert len(plain.splitlines()) == len(wanted) + 1 and "\n'=1+1\t" in plain
    assert re.search(r"<td style=.mso-number-format:[^>]*@[^>]*>SEPT2<", markup)


def choose_set(page, query):
    page.fill("#set-search", query)
    page.locator("#set-table tbody button").first.click()


def test_a_set_is_found_by_its_words_even_if_it_is_not_called(page, fit):
    assert not fit.gene_sets["called"]["WNT"] and "WNT" not in page.inner_text("#set-table")
    for query, name in (("Oxidative phosphorylation", next(iter(SETS))), ("wnt", "WNT")):
        choose_set(page, query)
        assert page.inner_text("#chosen-set-name") == name
        assert set(page.evaluate("view.rows.map((row) => allGenes[row])")) == set(SETS[name])
    assert "not called" in page.inner_text("#set-table") and not page.inner_text("#set-notes")
    page.fill("#set-search", "mitochondrial oxidative phosphorylation")
    assert "OXIDATIVE" in page.inner_text("#set-table") and "these have some" in page.inner_text("#set-notes")
    page.fill("#set-search", "mitochondrial")
    assert not page.locator("#set-table tbody tr").count() and "No tested set" in page.inner_text("#set-notes")


def test_the_menu_counts_the_rows_that_it_gives(page):
    for step in (lambda: choose_set(page, "wnt"), lambda: page.click("#all-genes")):
        step()
        for index, text in enumerate(page.locator("#filter option").all_text_contents()):
            page.select_option("#filter", index=index)
            assert text.endswith(f" ({page.evaluate('view.rows.length')})")


def test_a_sets_points_stand_out_and_are_the_ones_picked(page, fit):
    choose_set(page, "wnt")
    genes, box = fit.genes, page.locator("#volcano canvas").bounding_box()
    evidence, change = -np.log10(genes["p_value"].clip(1e-300)), genes["log_fold_change"]
    x = 46 + (change / (1.05 * change.abs().max()) + 1) / 2 * (box["width"] - 56)
    y = 10 + (1 - evidence / (1.05 * evidence.max())) * (box["height"] - 50)
    colour = "([x, y]) => [...document.querySelector('canvas').getContext('2d').getImageData(x, y, 1, 1).data]"
    faint = genes.drop(SETS["WNT"])["log_fold_change"].idxmax()
    assert min(page.evaluate(colour, [x[faint], y[faint]])) > 220
    for gene in SETS["WNT"][:8]:
        assert min(page.evaluate(colour, [x[gene], y[gene]])) < 190
    for gene in (*SETS["WNT"][:8], faint):
        page.mouse.click(box["x"] + x[gene], box["y"] + y[gene])
        picked = page.inner_text("#gene-view h3")
        assert picked in SETS["WNT"] and page.is_visible("#chosen-set")
        assert gene == faint or np.hypot(x[picked] - x[gene], y[picked] - y[gene]) < 3


def test_saved_figures_name_the_set_the_genes_and_each_study(page):
    choose_set(page, "oxidative")
    name, words = saved_svg(page, "#volcano")
    chosen, (title, *lines) = page.inner_text("#gene-view h3"), words.splitlines()
    assert name == f"volcano_{title}.svg" and chosen in lines and len(set(lines) & set(SETS[title])) > 5
    assert set(STUDIES) <= set(saved_svg(page, "#forest")[1].splitlines())
    page.click("#all-genes")
    crowded = GENES[100:125]  # none changes, so their points lie on one spot
    search(page, " ".join([*crowded, "GLUT1"]))
    words = saved_svg(page, "#volcano")[1]
    assert {*crowded, "SLC2A1"} <= set(words.splitlines()) and "no room" not in words
    search(page, " ".join(GENES[60:260]))
    words = saved_svg(page, "#volcano")[1]
    assert f"no room to name {len(set(GENES[60:260]) - set(words.splitlines()))} genes" in words


def test_going_back_gives_the_same_view(open_page, folder):
    def shown():
        parts = ("#gene-table", "#count", "#chosen-set", "#gene-view h3", "#search-notes")
        return [*map(page.input_value, ("#search", "#filter")), *map(page.inner_text, parts)]

    with open_page(folder / "report.html") as page:
        choose_set(page, "oxidative")
        page.select_option("#filter", "called")
        search(page, " ".join([*ENSEMBL[8:36], "EPO"]))
        page.get_by_role("button", name="Log FC").click()
        page.click("#next")
        page.locator("#gene-table td button").nth(2).click()
        before = shown()
        page.goto("about:blank")
        page.go_back()
        page.wait_for_selector("#search:enabled")
        assert shown() == before and before[3] == "16–28 of 28."


def test_the_focus_stays_in_view(page):
    def press(selector):
        page.locator(selector).last.press("Enter")
        box = page.evaluate("document.activeElement.getBoundingClientRect()")
        assert box["height"] > 0 and box["top"] >= 0 and box["bottom"] <= 600, selector

    page.fill("#set-search", "t")
    for selector in (
        "#gene-table td button",
        "#more-sets",
        "#set-table tbody button",
        "#next",
        "#previous",
        "#all-genes",
    ):
        press(selector)


def test_names_can_be_read_on_a_telephone(page):
    page.set_viewport_size({"width": 390, "height": 700})
    page.wait_for_function("byId('forest-plot').firstChild.width.baseVal.value < 390")
    assert page.evaluate("document.documentElement.scrollWidth") <= 390
    assert page.locator("#set-table button", has_text="OXIDATIVE").bounding_box()["height"] < 70  # three lines
    names = page.locator("#forest .row text:has(title)").all()
    assert [name.text_content() for name in names[:3]] == [2 * study for study in STUDIES]  # in view, and as a title
    assert all((box := name.bounding_box())["x"] + box["width"] < 390 for name in names)
    page.focus("#filter")
    for _ in page.locator("#gene-table th").all():
        page.keyboard.press("Tab")
        assert page.evaluate("document.activeElement.getBoundingClientRect().right") <= 390
    assert page.locator("#gene-table td").first.bounding_box()["x"] > 0  # the names stay while the rest scrolls


def section(fit, name):
    return " ".join(report_page(fit).partition(f'<section id="{name}">')[2].partition("</section>")[0].split())


def test_the_methods_say_how_the_samples_were_prepared(fit):
    methods = section(fit, "methods")
    for step in (
        "mapped to current symbols",
        "low counts",
        "donor and class were merged by summing",
        "TMM",
        "shuffled labels",
    ):
        assert step in methods
    assert "Each table" not in methods and "--permutations" in section(fit, "verdict")
    assert "were mapped" not in section(dataclasses.replace(fit, notices=()), "methods")


def test_the_methods_name_the_rows_that_were_left_out(fit):
    studies = counted_studies([["ERCC-00002", *GENES[1:]]] * 3, ignore_rows=["G1*"])
    notices = tuple(of_study(study.name, text) for study in studies for text in study.notices)
    methods = section(dataclasses.replace(fit, notices=notices), "methods")
    assert "of spiked controls were left out" in methods and "to be ignored were left out" in methods


@pytest.mark.parametrize(
    ("design", "size", "is_ranked"),
    [("two classes", 5, 0), ("two classes", 6, 1), ("pairs", 10, 0), ("pairs", 11, 1), ("table of results", 20, 0)],
)
def test_the_methods_speak_of_ranks_only_where_a_study_can_have_them(fit, design, size, is_ranked):
    studies = fit.studies.assign(design=design.replace("pairs", "pairs by donor"), cases=size, controls=size)
    assert may_have_ranks(dataclasses.replace(fit, studies=studies)) == is_ranked


def test_a_fit_of_tables_claims_nothing_that_needs_samples(fit, id_map):
    tables = {
        name: pd.DataFrame({"gene": own["gene"], "logFC": own["estimate"], "SE": own["se"]}).iloc[[0, *range(len(own))]]
        for name, (_, own) in zip("abc", fit.by_study.groupby("study"), strict=True)
    }
    of_tables = crossde.fit(crossde.read_studies(tables, id_map=id_map), quick=True, gene_sets=SETS, progress=False)
    methods, verdict = section(of_tables, "methods"), section(of_tables, "verdict")
    assert not re.search("shuffled|moderated t|Smyth|Each sample|subtracted|missing values|low counts", methods)
    assert all(step in methods for step in ("mapped to current symbols", "repeated gene id", "assumed correlation"))
    assert "which weights the study, was not given and was assumed" in methods
    assert "permutations" not in verdict and "even though genes move together" not in verdict

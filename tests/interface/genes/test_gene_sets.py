"""Gene sets: reading and matching them, their error rate, and the report."""

import gzip
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib import pyplot
from scipy import sparse, stats

import crossde
from benchmarks import real_studies
from crossde.models.frequentist.genes import pooled_test
from crossde.models.frequentist.genes.set_test import set_test
from crossde.readers.gene_sets import read_gene_sets
from crossde.studies.alignment import align
from crossde.studies.matching.set_matching import matched_sets
from tests.helpers import (
    SHARED,
    command,
    counts_in_pairs,
    limma_table,
    needs_shared,
    short_fit,
    small_studies,
    write_studies,
)

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
GENES = [f"G{number}" for number in range(600)]
HOSTILE = "=1+1 </script><img src=x onerror=alert(1)> $a$"
SETS = {f"set{number}": GENES[20 * number : 20 * number + 20] for number in range(30)}


def programmes(generator, shifts=((0,) * 30,) * 3, half=8):
    """The 20 genes of each set correlate at 0.3. ``shifts`` are by study and set, in sds."""
    is_case = pd.Series(np.arange(2 * half) < half)
    for study, shift in enumerate(shifts):
        shared = 0.3**0.5 * generator.normal(size=(30, 2 * half)) + np.outer(shift, is_case)
        values = np.repeat(shared, 20, axis=0) + 0.7**0.5 * generator.normal(size=(600, 2 * half))
        yield crossde.Study(f"study{study}", pd.DataFrame(values + generator.normal(8, 1, (600, 1)), GENES), is_case)


@pytest.fixture(scope="module")
def studies():
    """set0 goes up everywhere, set1 down, and set2 up in one study alone."""
    shifts = np.zeros((3, 30))
    shifts[:, 0], shifts[:, 1], shifts[0, 2] = 1.2, -1.2, 4
    return list(programmes(np.random.default_rng(0), shifts))


@pytest.fixture(scope="module")
def run(studies, tmp_path_factory):
    folder = tmp_path_factory.mktemp("sets")
    return crossde.fit(studies, quick=True, gene_sets=SETS | {HOSTILE: GENES[:14]}, out=folder), folder


def test_the_changed_sets_are_called_and_only_the_shared_ones_hold(run):
    table = run[0].gene_sets
    assert list(table)[:7] == ["gene_set", "genes", "z", "p_value", "q_value", "called", "replicable"]
    assert set(table.index[table["called"]]) == {"set0", "set1", "set2", HOSTILE}
    assert set(table.index[table["replicable"]]) == {"set0", "set1", HOSTILE}
    assert table["z"]["set1"] < 0 < table["z"]["set0"] and table["q_value"].is_monotonic_increasing
    assert table.loc["set2", "z_study0"] > 2 * table.loc["set2", ["z_study1", "z_study2"]].abs().max()
    assert table["heading"][HOSTILE] == table["heading"]["set0"] != table["heading"]["set2"]
    surest = run[0].genes["p_value"][SETS["set1"]].nsmallest(10).index
    assert table["leading_genes"]["set1"] == "; ".join(surest)


@pytest.mark.parametrize("tables", [0, 2])
def test_correlated_genes_give_false_sets_no_more_often_than_promised(tables, monkeypatch):
    """Tables borrow the correlation from the one study with samples. A test of independent genes always fails here."""
    monkeypatch.setattr(pooled_test, "SHUFFLES", 100)
    members, generator = sparse.csr_array(np.kron(np.eye(30), np.ones(20))), np.random.default_rng(0)
    runs, ours, independent, spread = 60, 0, 0, []
    for _ in range(runs):
        samples = [pooled_test.Samples(s.expression.to_numpy(), s.is_case.to_numpy()) for s in programmes(generator)]
        genes = pooled_test.pooled_test(samples, 0, generator)
        test = set_test(members, genes._replace(scores=[None] * tables + genes.scores[tables:]), generator)
        ours += test.q.min() <= 0.05
        independent += np.abs(members @ genes.z).max() / 20**0.5 > stats.norm.isf(0.025 / 30)
        spread.append(test.z.std())
    assert ours / runs <= 0.05 + 2 * (0.05 * 0.95 / runs) ** 0.5 and independent > 0.9 * runs
    assert 0.85 < np.mean(spread) < 1.05


def test_random_sets_are_not_called_where_many_genes_differ():
    studies, effect = crossde.simulate_studies(2000, 3, 40, changed=0.8)
    generator = np.random.default_rng(0)
    sets = {f"random{number}": generator.choice(effect.index, 40, replace=False) for number in range(300)}
    table = crossde.fit(studies, quick=True, gene_sets=sets).gene_sets
    assert np.mean(table["p_value"] < 0.05) < 0.05 + 3 * (0.05 * 0.95 / 300) ** 0.5 and not table["called"].any()


def test_counts_in_pairs_beside_a_table_and_tables_alone():
    tables, sheet, change = counts_in_pairs(genes=400)
    paired = crossde.read_studies(tables, "tissue", "tumour", samples=sheet, pair="donor", covariates="age")
    results = crossde.read_studies({study.name: limma_table(study) for study in paired})
    sets = {"up": change.index[change > 0][:15], "flat": change.index[change == 0][:15]}
    for studies, is_promised in ((paired, True), ([paired[0], *results[1:]], True), (results, False)):
        fit = crossde.fit(studies, quick=True, gene_sets=sets)
        assert fit.gene_sets["called"].to_dict() == {"up": True, "flat": False}
        assert ("assumed to correlate at 0.05" in repr(fit)) != is_promised


@given(
    st.dictionaries(
        st.text("abc =<é-", min_size=1, max_size=6).map(lambda name: f"s{name}s"),
        st.lists(st.sampled_from(["NA", "7157", "HLA-A", "TP53", "0123"]), min_size=3, max_size=5, unique=True),
        min_size=1,
        max_size=4,
    ),
    st.sampled_from(["\n", "\r\n"]),
)
def test_every_form_gives_the_same_sets(tmp_path_factory, sets, ending):
    folder = tmp_path_factory.mktemp("forms")
    gmt = "".join("\t".join([name, "", *genes]) + "\t\t" + ending for name, genes in sets.items())
    (folder / "a.gmt").write_bytes(gmt.encode("utf-8-sig"))
    (folder / "a.gmt.gz").write_bytes(gzip.compress(gmt.encode()))
    long = pd.DataFrame([(gene, name) for name in sets for gene in sets[name]], columns=["gene_symbol", "gs_name"])
    long.to_csv(folder / "a.csv", index=False, lineterminator=ending)
    for source in (*folder.iterdir(), long, sets):
        assert read_gene_sets(source).sets == sets


def test_two_columns_need_no_header(tmp_path):
    (tmp_path / "sets.tsv").write_text("".join(f"{gene}\t{name}\n" for name in ("set0", "set1") for gene in SETS[name]))
    assert read_gene_sets(tmp_path / "sets.tsv").sets == {name: SETS[name] for name in ("set0", "set1")}


def test_ids_are_matched_by_spelling_and_through_the_id_map(studies, tmp_path):
    known = pd.DataFrame(
        {"symbol": GENES, "entrez_id": range(5000, 5600), "hgnc_id": [f"HGNC:{n}" for n in range(600)]}
    )
    known.to_csv(tmp_path / "map.tsv", sep="\t", index=False)
    folder, by_number = write_studies(tmp_path / "in", studies), {"first": range(5000, 5020)}
    mapped = align(crossde.read_studies(folder, "tissue", "tumour", id_map=tmp_path / "map.tsv"), crossde.Settings())
    for sets in (by_number, {"first": [f" {gene.lower()}" for gene in SETS["set0"] * 2]}):
        members = matched_sets(sets, mapped).members
        assert set(mapped.genes[members.indices]) == set(SETS["set0"]) and members.sum() == 20
    with pytest.raises(crossde.InputError, match=r"only 0 of its 20 genes.*Entrez.*--id-map"):
        matched_sets(by_number, align(studies, crossde.Settings()))


def test_sets_of_the_wrong_size_are_counted_and_bad_files_refused(studies, tmp_path):
    aligned = align(studies, crossde.Settings())
    found = matched_sets(
        [{"a": GENES[:9], "b": GENES[:10], "c": GENES}, pd.DataFrame({"set": "b", "gene": GENES[:12]})], aligned
    )
    assert "Testing 1 set; left out 1 with fewer than 10 of them, and 1 with more than 300" in found.notices[0]
    assert len(set(found.names)) == 2
    (tmp_path / "commas.gmt").write_text("a,b,G1,G2,G3\n")
    wide = pd.DataFrame({"x": GENES, "y": GENES, "w": GENES})
    for source, message in (
        ({"a": GENES[:9]}, "no set can be tested"),
        ({"a": "G1"}, "must be a list"),
        (tmp_path / "commas.gmt", "has no tabs"),
        (tmp_path / "absent.gmt", "cannot be read"),
        (wide, "Name them 'set' and 'gene'"),
    ):
        with pytest.raises(crossde.InputError, match=message):
            matched_sets(source, aligned)


@pytest.mark.usefixtures("without_pictures")
def test_sets_are_added_to_a_finished_quick_run_and_stay(studies, run, tmp_path):
    (tmp_path / "sets.gmt").write_text("".join("\t".join([name, "", *genes]) + "\n" for name, genes in SETS.items()))
    fit = [
        "fit",
        write_studies(tmp_path / "in", studies),
        "--label",
        "tissue",
        "--case",
        "tumour",
        "--out",
        tmp_path / "run",
    ]
    assert command(*fit, "--quick").exit_code == 0
    before = crossde.load(tmp_path / "run")
    assert (
        "Of 30 gene sets, 2 go up and 1 go down"
        in command(*fit, "--resume", "--gene-sets", tmp_path / "sets.gmt").stdout
    )
    added = crossde.load(tmp_path / "run")
    pd.testing.assert_frame_equal(added.genes, before.genes)
    assert before.gene_sets is None and command(*fit, "--resume").exit_code == 0
    pd.testing.assert_frame_equal(crossde.load(tmp_path / "run").gene_sets, added.gene_sets)
    with pytest.raises(crossde.InputError, match="the data of study 'study0' changed"):
        flipped = replace(studies[0], is_case=~studies[0].is_case)
        crossde.fit([flipped, *studies[1:]], out=tmp_path / "run", resume=True)
    assert command(*fit, "--quick", "--overwrite").exit_code == 0 and not list((tmp_path / "run").glob("*set[s_]*"))


@pytest.mark.usefixtures("without_pictures")
def test_sets_are_added_to_a_full_run_without_sampling(tmp_path):
    before = short_fit(out=tmp_path)
    after = short_fit(
        small_studies(), out=tmp_path, resume=True, gene_sets={"top": before.genes.query("z > 0").index[:12]}
    )
    pd.testing.assert_frame_equal(after.genes, before.genes)
    assert after.draws == before.draws and after.gene_sets["z"]["top"] > 2


def test_a_negative_weight_counts_as_if_the_gene_went_the_other_way(studies):
    """Half of set0 goes up and half of set1 down, so they cancel unless the signs are used."""
    mixed = dict.fromkeys(SETS["set0"][:10], 0.3) | dict.fromkeys(SETS["set1"][:10], -2.0)
    sets = SETS | {"signed": mixed, "unsigned": list(mixed), "opposite": dict.fromkeys(SETS["set0"], -1)}
    table = crossde.fit(studies, quick=True, gene_sets=sets).gene_sets
    assert table["called"][["signed", "unsigned"]].tolist() == [True, False] and table["z"]["signed"] > 0
    assert table["z"]["opposite"] == pytest.approx(-table["z"]["set0"], rel=1e-4)
    assert table["leading_genes"]["opposite"] == table["leading_genes"]["set0"]


@pytest.mark.usefixtures("without_pictures")
def test_the_signs_stay_when_a_run_is_resumed(studies, tmp_path):
    sets = SETS | {"set1": dict.fromkeys(SETS["set1"], -1)}
    first = crossde.fit(studies, quick=True, gene_sets=sets, out=tmp_path)
    pd.testing.assert_frame_equal(crossde.fit(studies, out=tmp_path, resume=True).gene_sets, first.gene_sets)
    assert crossde.load(tmp_path).negative_members == {"set1": first.set_members["set1"]}


def test_random_signs_leave_the_scores_standard(monkeypatch):
    monkeypatch.setattr(pooled_test, "SHUFFLES", 100)
    generator = np.random.default_rng(0)
    members = sparse.csr_array(np.kron(np.eye(30), np.ones(20)) * generator.choice([-1, 1], 600))
    scores = []
    for _ in range(20):
        samples = [pooled_test.Samples(s.expression.to_numpy(), s.is_case.to_numpy()) for s in programmes(generator)]
        scores += list(set_test(members, pooled_test.pooled_test(samples, 0, generator), generator).z)
    assert np.mean(np.abs(scores) > 1.96) <= 0.05 + 2 * (0.05 * 0.95 / 600) ** 0.5 and np.std(scores) > 0.7


def test_the_stored_table_comes_back_and_its_names_stay_text(run):
    fit, folder = run
    pd.testing.assert_frame_equal(crossde.load(folder).gene_sets, fit.gene_sets)
    assert crossde.load(folder).set_members == fit.set_members and set(fit.set_members["set3"]) == set(SETS["set3"])
    assert f"'{HOSTILE}" in (folder / "gene_sets.csv").read_text(encoding="utf-8")


def test_the_plot_has_each_headings_scores(run):
    table, ax = run[0].gene_sets, crossde.plots.gene_sets(run[0])
    heads = table[table["heading"] == table["gene_set"]].sort_values("z", ascending=False)
    np.testing.assert_allclose(
        ax.collections[0].get_array(), heads[["z_study0", "z_study1", "z_study2", "z"]].values.ravel()
    )
    assert len(heads) == 3
    pyplot.close("all")


def test_choosing_a_set_in_the_report_narrows_the_genes(studies, tmp_path, open_page):
    crossde.fit(studies, quick=True, gene_sets=SETS | {HOSTILE: GENES[:14]}, out=tmp_path)
    with open_page(tmp_path / "report.html") as page:
        assert page.locator("#set-table tbody tr:visible").count() == 3
        page.click("#set-table button.more")
        page.get_by_role("button", name=HOSTILE).click()
        assert page.text_content("#chosen-set-name") == HOSTILE and "1–14 of 14" in page.text_content("#count")
        assert set(page.locator("#gene-table tbody td:first-child").all_text_contents()) == set(GENES[:14])
        page.click("#all-genes")
        assert "of 600" in page.text_content("#count") and page.is_hidden("#chosen-set")


@needs_shared
def test_hypoxia_leads_on_hypoxia():
    sets = SHARED / "data" / "genesets" / "h.all.v7.0.symbols.gmt.gz"
    table = crossde.fit(real_studies.read(SHARED / "data", "hypoxia"), quick=True, gene_sets=sets).gene_sets
    assert "HALLMARK_HYPOXIA" in table.index[:3] and table["replicable"]["HALLMARK_HYPOXIA"]

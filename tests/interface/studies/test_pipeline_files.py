"""Files as pipelines write them: further members of each kind in ../shared/cases."""

import gzip
import io
import tarfile
import zipfile
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import rdata
from hypothesis import given, settings
from hypothesis import strategies as st

import crossde
from crossde import InputError
from crossde.readers import limits
from crossde.studies.matching.id_spelling import respelled
from tests.helpers import ROOT, SMALL_GENES, command, counts_in_pairs, short_fit, small_studies, write_studies

TABLES, _SHEET, _ = counts_in_pairs()
SHEET, COUNTS = _SHEET[["tissue"]], TABLES["study1"].rename_axis("gene")
LOGS = np.log2(COUNTS + 0.37).round(3)
ENSEMBL = [f"ENSG{1000 + 7 * number:011}" for number in range(SMALL_GENES)]


def read(paths, **options):
    return crossde.read_studies(paths, **{"label": "tissue", "case": "tumour", "samples": SHEET} | options)


def said(study):
    return " ".join(study.notices)


def second(ids=None, **columns):
    table = TABLES["study2"].assign(**columns)
    return table if ids is None else table.set_axis(ids)


@pytest.mark.parametrize(
    ("first", "other", "shared"),
    [
        ("ENSG00000141510.16", "ENSG00000141510", "ENSG00000141510"),
        ("NM_000546.5", "NM_000546.6", "NM_000546"),
        ("Trp53", "TRP53", "TRP53"),
        ("HLA.A", "HLA-A", "HLA-A"),
        ("X1007_s_at", "1007_s_at", "1007_s_at"),
        ("7157.0", "7157", "7157"),
        ("1e+05", "100000", "1e+05"),
        ("ENSG00000141510.3|TP53", "Tp53", "TP53"),
        ("ENSG00000141510.3_TP53", "ENSG00000141510", "ENSG00000141510"),
        ("TP53 (7157)", "7157", "7157"),
        ("sp|P04637|P53_HUMAN", "P04637", "P04637"),
        ("AC012345.1", "AC012345.2", None),
    ],
)
def test_spellings_of_one_id_are_matched(first, other, shared):
    found = {
        change.renaming.get(gene, gene)
        for gene, change in zip((first, other), respelled([[first], [other]]), strict=True)
    }
    assert len(found) == (1 if shared else 2) and (shared in found or shared in (None, "1e+05"))


@given(st.lists(st.sets(st.text("aA1.-|X", min_size=1, max_size=4), min_size=1, max_size=12), min_size=2, max_size=3))
def test_respelling_never_merges_two_genes_of_a_study(studies):
    for genes, change in zip(studies, respelled([sorted(genes) for genes in studies]), strict=True):
        assert len({change.renaming.get(gene, gene) for gene in genes}) == len(genes)


def test_matching_can_be_turned_off_and_a_poor_overlap_gets_its_cause():
    tables = {"a": COUNTS, "b": second(COUNTS.index.str.upper())}
    assert crossde.check(read(tables)).overlap.loc["a", "b"] == SMALL_GENES
    with pytest.raises(InputError, match=r"differing in letter case.*--exact-ids"):
        crossde.check(read(tables, exact_ids=True))
    with pytest.raises(InputError, match=r"symbols.*Ensembl ids.*--id-map"):
        crossde.check(read({"a": COUNTS, "b": second(ENSEMBL)}))


def test_the_column_that_matches_the_other_studies_holds_the_ids():
    both = COUNTS.reset_index().assign(ensembl_gene_id=ENSEMBL)
    assert read(both)[0].expression.index[0] == "gene0000"
    first, _ = read({"a": both, "b": second(ENSEMBL)})
    assert first.expression.index[0] == ENSEMBL[0] and "which matches the other studies" in said(first)
    crossed = second(ensembl_gene_id=ENSEMBL[::-1]).rename_axis("gene").reset_index()
    with pytest.raises(InputError, match=r"pair different rows.*--id-column"):
        read({"a": both, "b": crossed})


def test_the_index_of_a_filtered_table_is_no_id():
    table = COUNTS.reset_index().sample(50, random_state=0)
    assert set(read(table)[0].expression.index) == set(table["gene"])


def test_two_columns_of_sample_ids_that_disagree_are_refused():
    sheet = SHEET.reset_index().assign(run=np.roll(SHEET.index, 1), patient=np.roll(SHEET.index, 2))
    assert "Joined the sheet on the column 'sample'" in said(read(COUNTS, samples=sheet.drop(columns="run"))[0])
    with pytest.raises(InputError, match="both the column 'sample' and the column 'run'"):
        read(COUNTS, samples=sheet)


@pytest.mark.parametrize(
    "columns",
    [
        {"{}_Aligned.sortedByCoord.out.bam": 1},
        {"results/{}/aligned.bam": 1},
        {"{}.AVG_Signal": 1, "{}.Detection Pval": 0, "{}.BEAD_STDERR": 2},
        {"Peptides {}": 0, "Intensity {}": 3, "LFQ intensity {}": 1},
        {"{} Spectral Count": 0, "{} MaxLFQ Intensity": 1},
    ],
)
def test_samples_are_found_among_longer_names(columns):
    table = pd.concat([(LOGS * times).rename(columns=name.format) for name, times in columns.items()], axis=1)
    pd.testing.assert_frame_equal(read(table)[0].expression, read(LOGS)[0].expression)


def test_decoys_and_a_second_header_row_are_no_data(tmp_path):
    assert len(read(LOGS.assign(Reverse=["+"] * 2 + [""] * 58))[0].expression) == 58
    header, *rows = LOGS.to_csv(sep="\t").splitlines()
    (tmp_path / "x.txt").write_text("\n".join([header, "Reporter REF" + "\tGC-RMA" * 12, *rows]))
    np.testing.assert_allclose(read(tmp_path / "x.txt")[0].expression, LOGS)


@pytest.mark.parametrize(
    ("values", "code", "transform"),
    [
        (LOGS, -999, "none"),
        (LOGS, 9999, "none"),
        (LOGS - 10, -99, "none"),
        (COUNTS, -1, "TMM"),
        (LOGS + 15, 0, "none"),
        (COUNTS * 5000, 0, "log2(x)"),
    ],
)
def test_a_code_for_missing_is_recognised(values, code, transform):
    coded = values.mask(np.eye(*values.shape, dtype=bool), code)
    (study,) = read(coded)
    assert study.expression.isna().to_numpy().sum() == 12 and transform in study._history.transform
    assert not read(coded, missing="none", transform="none")[0].expression.isna().any(axis=None)


@settings(max_examples=20)
@given(st.integers(0, 1000), st.sampled_from(["counts", "logs", "log counts", "fpkm"]))
def test_ordinary_zeros_stay_and_each_scale_is_told(seed, kind):
    generator = np.random.default_rng(seed)
    fpkm = (
        generator.lognormal(0, 2, (2000, 1))
        * generator.lognormal(0, 0.3, (2000, 12))
        * (generator.random((2000, 1)) < 0.4)
    )
    counts = generator.poisson(20 * fpkm)
    values = {"counts": counts, "logs": np.log2(fpkm + 1), "log counts": np.log2(counts + 1), "fpkm": fpkm.round(2)}[
        kind
    ]
    (study,) = read(pd.DataFrame(values, columns=COUNTS.columns).add_prefix("g", axis=0))
    assert not study.expression.isna().any(axis=None)
    assert {"counts": "TMM", "fpkm": "log2(x + 1)"}.get(kind, "none") in study._history.transform


@pytest.mark.parametrize(
    "name", ["no_feature", "X__no_feature", "N_multimapping", "alignment.not.unique", "Unassigned_NoFeatures"]
)
def test_a_counters_summary_is_no_gene(name):
    with_summary = pd.concat([COUNTS, pd.DataFrame([np.arange(12) * 10**5], [name], COUNTS.columns)])
    pd.testing.assert_frame_equal(read(with_summary)[0].expression, read(COUNTS.rename_axis(None))[0].expression)


PER_SAMPLE = {
    "{}.htseq.counts": lambda x: x.to_csv(sep="\t", header=False) + "__no_feature\t77\n",
    "{}/quant.sf": lambda x: pd.DataFrame({"Length": 9, "TPM": 0.5, "NumReads": x}).to_csv(
        sep="\t", index_label="Name"
    ),
    "{}_ReadsPerGene.out.tab": lambda x: (
        "N_unmapped\t5\t5\t5\n" + pd.concat([x + 1, 0 * x + 1, x], axis=1).to_csv(sep="\t", header=False)
    ),
}


@pytest.mark.parametrize("name", PER_SAMPLE)
@pytest.mark.parametrize("container", ["folder", "zip", "tar"])
def test_a_file_for_each_sample_is_one_study(tmp_path, name, container):
    files, path = {name.format(sample): PER_SAMPLE[name](x) for sample, x in COUNTS.items()}, tmp_path / "north"
    if container == "zip":
        with zipfile.ZipFile(path := path.with_suffix(".zip"), "w") as archive:
            for member, text in files.items():
                archive.writestr(f"raw/{member}", text)
    elif container == "tar":
        with tarfile.open(path := path.with_suffix(".tar"), "w") as archive:
            for member, text in files.items():
                info, content = tarfile.TarInfo(f"{member}.gz"), gzip.compress(text.encode())
                info.size = len(content)
                archive.addfile(info, io.BytesIO(content))
    else:
        for member, text in files.items():
            (path / member).parent.mkdir(exist_ok=True, parents=True)
            (path / member).write_text(text)
    (study,) = read(path)
    assert study.name == "north"
    np.testing.assert_allclose(study.expression, read(COUNTS)[0].expression)


def test_every_file_of_a_folder_is_accounted_for(tmp_path):
    COUNTS.to_csv(tmp_path / "north.csv")
    TABLES["study2"].to_csv(tmp_path / "south.csv.zip")
    SHEET.to_csv(tmp_path / "clinical.tsv", sep="\t")
    pd.DataFrame({"symbol": COUNTS.index.str.upper()}, COUNTS.index).to_csv(tmp_path / "names.csv")
    (tmp_path / "west.json").write_text("{}")
    studies = read(tmp_path, samples=None)
    assert [study.name for study in studies] == ["north", "south"]
    assert all(name in said(studies[0]) for name in ("clinical.tsv", "names.csv", "west.json"))


def test_labels_can_differ_by_study_and_hold_an_equals_sign(tmp_path):
    write_studies(tmp_path, small_studies())
    sheet = tmp_path / "study2.samples.csv"
    sheet.write_text(sheet.read_text().replace("tissue", "state").replace("tumour", "dose=5"))
    for flags in (
        "--label tissue --label state --case tumour --case dose=5",
        "--label tissue --label study2=state --case tumour --case study2=dose=5 --control study1=normal",
    ):
        assert "tumour / dose=5 against normal" in command("check", tmp_path, *flags.split()).output
    typo = command(
        "check",
        tmp_path,
        "--label",
        "tissue",
        "--label",
        "state",
        "--case",
        "tumour",
        "--case",
        "dose=5",
        "--case",
        "x",
    )
    assert typo.exit_code == 2 and "no sample is 'x' in any study" in typo.output
    assert "--seed was given more than once" in command("check", tmp_path, "--seed", 1, "--seed", 2).output


def test_r_objects_of_bioconductor_and_integer_row_names(tmp_path):
    for name in ("summarized_experiment", "dge_list"):
        (study,) = crossde.read_studies(ROOT / f"tests/interface/readers/formats/{name}.rds", "tissue", "tumour")
        assert study.expression.shape == (30, 6) and study.expression.index[0] == "G1" and study.is_case.sum() == 3
        assert study.library_sizes is not None
    rdata.write_rds(tmp_path / "x.rds", COUNTS.set_axis(np.arange(SMALL_GENES, dtype="int32") * 9 + 7157))
    assert read(tmp_path / "x.rds")[0].expression.index[0] == "7157"


def test_gct_has_no_quoting_and_minus_666_is_no_label(tmp_path):
    rows = LOGS.assign(note='"5 prime" end')[["note", *LOGS]].to_csv(sep="\t", quoting=3).splitlines()
    labels = "\t".join(["tissue", "na", "-666", *SHEET["tissue"][1:12]])
    (tmp_path / "x.gct").write_text("\n".join(["#1.3", "60\t12\t1\t1", rows[0], labels, *rows[1:]]))
    assert read(tmp_path / "x.gct", samples=None)[0].expression.shape == (60, 11)


def test_a_family_file_is_a_probe_map_and_no_study(tmp_path):
    header = ["^DATABASE = GeoMiame", "^SERIES = GSE1", "^PLATFORM = GPL1", *["!Platform_sample_id = GSM1"] * 210_000]
    table = [
        "!platform_table_begin",
        "ID\tgene_assignment",
        *(f"{g}\tNM_1 // S{g} // x /// NM_2 // S{g} // y" for g in LOGS.index),
    ]
    (path := tmp_path / "GSE1_family.soft").write_text("\n".join([*header, *table, "!platform_table_end"]))
    assert read(LOGS, probe_map=path)[0].expression.index[0] == "Sgene0000"
    with pytest.raises(InputError, match=r"GSE1_series_matrix\.txt\.gz"):
        read(path)


def test_too_many_cells_are_refused_unparsed_and_too_little_memory_is_explained(tmp_path, monkeypatch):
    (tmp_path / "x.csv").write_text(LOGS.to_csv() + ("g" + ",oops" * 12 + "\n") * 3000)
    with monkeypatch.context() as patch, pytest.raises(InputError, match="limit of 20,000 cells"):
        patch.setattr(limits, "CELLS", 20_000)
        read(tmp_path / "x.csv")
    LOGS.to_csv(tmp_path / "x.csv")
    monkeypatch.setattr("crossde.readers.table.RowTable.numbers_and_text", lambda *_, **__: np.empty(10**15))
    with pytest.raises(InputError, match=r"not enough memory to read .*x\.csv"):
        read(tmp_path / "x.csv")


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_gene_names_reach_the_table_and_the_reports_search(tmp_path, open_page):
    studies = small_studies()
    folder, genes = write_studies(tmp_path / "in", studies), studies[0].expression.index
    pd.read_csv(folder / "study1.csv").assign(entrez=[f"0{n}" for n in range(len(genes))]).to_csv(
        folder / "study1.csv", index=False
    )
    names = pd.DataFrame({"symbol": [f"<b>{n}x" for n in range(len(genes))], "z": "text"}, genes.str.upper())
    fit = short_fit(crossde.read_studies(folder, "tissue", "tumour", annotation=names), out=tmp_path / "run")
    assert fit.annotation_columns == ("symbol", "annotation_z", "entrez")
    pd.testing.assert_frame_equal(crossde.load(tmp_path / "run").genes, fit.genes)
    assert list(fit.genes.loc[genes[7], ["symbol", "entrez"]]) == ["<b>7x", "07"]
    with open_page(tmp_path / "run" / "report.html") as page:
        page.fill("#search", "<B>7x")
        assert page.text_content("#gene-view h3") == genes[7] and "<b>7x" in page.inner_text("#gene-table")
        assert page.locator("#input img").count() == 1


def test_odd_samples_are_named_and_clean_studies_rarely_warn():
    runs = [crossde.simulate_studies(300, 3, (8, 12, 30)[seed % 3], seed=seed)[0] for seed in range(40)]
    assert sum(bool(crossde.check(studies).warnings) for studies in runs) <= 2
    first, noisy, last = crossde.simulate_studies(1000, 3, 20, changed=0.5)[0]
    swapped = first.is_case ^ first.is_case.index.isin([first.is_case.idxmax(), first.is_case.idxmin()])
    values = noisy.expression.copy()
    values.iloc[:, 0] += np.random.default_rng(0).normal(0, 3, len(values))
    doubts = crossde.check([replace(first, is_case=swapped), replace(noisy, expression=values), last]).samples
    assert list(doubts["doubt"][doubts["doubt"] != ""]) == ["looks like the other class"] * 2 + ["outlier"]
    shallow = COUNTS.assign(study1_03=COUNTS["study1_03"] // 20)
    assert "(few reads): 'study1_03'" in " ".join(crossde.check(read({"a": shallow, "b": second()})).warnings)


@pytest.mark.parametrize(("ids", "warns"), [("NA{}", True), ("TCGA-AB-{}", True), (None, False)])
def test_distinctive_ids_in_two_studies_are_the_same_people(ids, warns):
    names = [ids.format(1000 + 37 * n) if ids else f"patient{101 + n}" for n in range(10)]
    studies = [
        replace(study, expression=study.expression.set_axis(names, axis=1), is_case=study.is_case.set_axis(names))
        for study in small_studies()[:2]
    ]
    assert any("share 10 samples" in text for text in crossde.check(studies).warnings) == warns


def test_no_all_clear_is_given_without_evidence():
    audit = crossde.check(small_studies(changed=0.0))
    assert "no study runs against" not in " ".join(audit.all_clear) and "do not show" in " ".join(audit.all_clear)

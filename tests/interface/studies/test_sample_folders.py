"""The folders of STAR, RSEM, salmon and GDC, as those write them."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import crossde
from crossde import InputError
from tests.helpers import counts_in_pairs

TABLES, _SHEET, _ = counts_in_pairs()
COUNTS = TABLES["study1"].rename_axis("gene")
SHEET = _SHEET.loc[COUNTS.columns, ["tissue"]]
LOG = "   Number of input reads |\t97255\n   Average input read length |\t100\n"
JUNCTIONS = "chr1\t100\t170\t1\t1\t1\t5\t0\t30\n" * 3


def read(paths, **options):
    return crossde.read_studies(paths, **{"label": "tissue", "case": "tumour", "samples": SHEET} | options)


def tsv(columns, **options):
    return pd.DataFrame(columns).to_csv(sep="\t", **options)


def star(x, strand="reverse"):
    forward = {"forward": x, "reverse": x // 50, "unstranded": x // 2}[strand]
    reverse = {"forward": x // 50, "reverse": x, "unstranded": x - x // 2}[strand]
    summary = "".join(f"N_{name}\t9\t9\t9\n" for name in ("unmapped", "multimapping", "noFeature", "ambiguous"))
    return summary + tsv({0: forward + reverse, 1: forward, 2: reverse}, header=False)


def isoforms(x, name="{}-{}"):
    """Two for each gene, whose shares differ by sample."""
    first = x * (x.sum() % 9 + 1) // 10
    counts = pd.concat([first, x - first])
    ids = [name.format(gene, number) for number in (1, 2) for gene in x.index]
    return pd.DataFrame({"gene": counts.index, "reads": counts.to_numpy()}, ids)


def rsem_genes(x):
    return tsv({"transcript_id(s)": "a,b", "length": 9, "expected_count": x, "TPM": 0.5}, index_label="gene_id")


def rsem_isoforms(x):
    rows = isoforms(x)
    columns = {"gene_id": rows["gene"], "length": 9, "expected_count": rows["reads"], "IsoPct": 50}
    return tsv(columns, index_label="transcript_id")


def salmon(x):
    return tsv({"Length": 9, "EffectiveLength": 8.5, "TPM": 0.5, "NumReads": x}, index_label="Name")


def gdc(x):
    columns = {"gene_name": x.index.str.upper(), "gene_type": "lncRNA", "unstranded": x, "stranded_first": x // 2}
    header, body = tsv(columns | {"stranded_second": x // 2, "tpm_unstranded": 0.5}, index_label="gene_id").split(
        "\n", 1
    )
    return f"# gene-model: GENCODE v36\n{header}\nN_unmapped\t\t\t9\t9\t9\t\nN_noFeature\t\t\t9\t9\t9\t\n{body}"


def write(folder, files, counts=COUNTS):
    for name, content in files.items():
        for number, (sample, x) in enumerate(counts.items()):
            (path := folder / name.format(sample, number=number)).parent.mkdir(parents=True, exist_ok=True)
            path.write_text(content(x) if callable(content) else content)
    return folder


def assert_counts(study):
    expected = read(COUNTS)[0].expression
    pd.testing.assert_frame_equal(study.expression[expected.columns], expected, check_names=False)


LAYOUTS = {
    "STAR with logs": {"{}_ReadsPerGene.out.tab": star, "{}_Log.final.out": LOG, "{}_SJ.out.tab": JUNCTIONS},
    "STAR without a separator": {"{}ReadsPerGene.out.tab": star, "{}Log.out": LOG, "{}_STARtmp/x.txt": LOG},
    "STAR in folders": {"{0}/{0}_ReadsPerGene.out.tab": star, "{}/Log.final.out": LOG},
    "STAR named by folder": {"{}/run{number}_ReadsPerGene.out.tab": star},
    "RSEM of both kinds": {"{}.genes.results": rsem_genes, "{}.isoforms.results": rsem_isoforms, "{}.stat/x.cnt": "1"},
    "RSEM of isoforms": {"{0}/{0}.isoforms.results": rsem_isoforms},
    "salmon, deeper": {"{}/salmon/quant.sf": salmon, "{}/salmon/aux_info/ambig_info.tsv": "a\tb\n1\t2\n"},
    "GDC": {
        "{}/u{number}.rna_seq.augmented_star_gene_counts.tsv": gdc,
        "{}/logs/u{number}.parcel": "x",
        "MANIFEST.txt": "id\tfilename\tsize\na\tb\t1\n",
    },
    "row numbers of R": {"{}.csv": lambda x: x.reset_index().rename(lambda n: n + 1).to_csv()},
    "row numbers of pandas": {"{}.txt": lambda x: x.reset_index().to_csv(sep="\t", header=False)},
    "any counts in folders": {"{}/counts.txt": lambda x: x.to_csv(sep="\t"), "{}/counts.txt.summary": LOG},
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_pipelines_folder_is_read_as_it_comes(tmp_path, layout):
    (study,) = read(write(tmp_path / "north", LAYOUTS[layout]))
    assert study.name == "north"
    assert_counts(study)
    assert (study._history.read_since == 3) == (layout.startswith("row numbers") or layout == "RSEM of isoforms")


@pytest.mark.parametrize("column", ["File ID", "File Name"])
def test_gdcs_sheet_may_list_folders_or_files(tmp_path, column):
    folder = write(tmp_path / "north", {"f{number}/u{number}.rna_seq.augmented_star_gene_counts.tsv": gdc})
    pattern = {"File ID": "f{}", "File Name": "u{}.rna_seq.augmented_star_gene_counts.tsv"}[column]
    sheet = SHEET.set_axis([pattern.format(number) for number in range(len(SHEET))])
    sheet.to_csv(folder / "gdc_sample_sheet.2024-05-01.tsv", sep="\t", index_label=column)
    (study,) = read(folder, samples=None)
    np.testing.assert_allclose(study.expression[sheet.index], read(COUNTS)[0].expression)
    assert study._history.annotations.loc["gene0000", "gene_name"] == "GENE0000"


def test_each_subfolder_of_samples_is_a_study_even_beside_a_table(tmp_path):
    write(tmp_path / "north" / "star", LAYOUTS["STAR in folders"])
    write(tmp_path / "south", LAYOUTS["RSEM of both kinds"])
    assert [study.name for study in read(tmp_path)] == ["north", "south"]
    COUNTS.to_csv(tmp_path / "east.csv")
    for name in ("east", "north"):
        SHEET.to_csv(tmp_path / f"{name}.samples.csv")
    studies = read(tmp_path, samples=None)
    assert [study.name for study in studies] == ["east", "north"] and "'south'" in " ".join(studies[0].notices)
    assert read(tmp_path / "north", samples=None)[0].name == "north"


@settings(max_examples=5, derandomize=True, deadline=None)
@given(st.lists(st.sampled_from(["forward", "reverse", "unstranded"]), min_size=12, max_size=12))
def test_stars_strand_is_judged_for_each_sample(tmp_path_factory, strands):
    own = dict(zip(COUNTS, strands, strict=True))
    (study,) = read(write(tmp_path_factory.mktemp("star"), {"{}_ReadsPerGene.out.tab": lambda x: star(x, own[x.name])}))
    assert_counts(study)
    assert (
        (study._history.read_since == 3)
        == ("different library kits" in " ".join(study.notices))
        == (len({*strands}) > 1)
    )


@pytest.mark.parametrize("option", ["probe_map", "id_map"])
def test_salmons_transcripts_are_summed_so_a_change_of_isoform_is_none_of_the_gene(tmp_path, option):
    folder = write(tmp_path / "north", {"{}/quant.sf": lambda x: salmon(isoforms(x)["reads"])})
    isoforms(COUNTS.iloc[:, 0])["gene"].to_csv(tmp_path / "tx2gene.csv", index_label="transcript")
    (study,) = read(folder, **{option: tmp_path / "tx2gene.csv"})
    assert_counts(study)
    assert "Summed the counts of 120 transcripts into 60 genes" in " ".join(study.notices)
    assert (study._history.read_since == 3) == (option == "probe_map")


def test_gencodes_long_names_give_the_genes(tmp_path):
    counts = COUNTS.set_axis([f"ENSG{number:011}.2" for number in range(len(COUNTS))])
    files = {"{}/quant.sf": lambda x: salmon(isoforms(x, "ENST0000000000{1}.1|{0}|-|-|A-201|A|99|")["reads"])}
    (study,) = read(write(tmp_path / "north", files, counts))
    pd.testing.assert_frame_equal(study.expression, read(counts)[0].expression, check_names=False)


def test_a_broken_file_among_the_samples_is_named(tmp_path):
    folder = write(tmp_path / "north", LAYOUTS["STAR with logs"])
    (folder / "study1_03_ReadsPerGene.out.tab").write_text(JUNCTIONS)
    with pytest.raises(InputError, match=r"study1_03_ReadsPerGene\.out\.tab lies among"):
        read(folder)

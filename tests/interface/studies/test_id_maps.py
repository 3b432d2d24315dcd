"""Studies in different kinds of gene id, joined through --id-map."""

import gzip
import hashlib
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import crossde
from crossde import InputError
from crossde.readers.options import ReadOptions
from crossde.studies.matching.id_map import IdMap
from tests.helpers import ROOT, command, counts_in_pairs

TABLES, _SHEET, _ = counts_in_pairs()
SHEET, COUNTS, OTHER = _SHEET[["tissue"]], TABLES["study1"], TABLES["study2"]
LOGS = np.log2(COUNTS + 0.37).round(3)
SHARED = ROOT.parent / "shared" / "data"


def numbered(pattern, start=0):
    return pd.Index([pattern.format(start + 7 * number) for number in range(len(COUNTS))])


SYMBOLS, EARLIER, MOUSE = numbered("BQN{}"), numbered("OLD{}"), numbered("Mq{}")
ENSEMBL, TRANSCRIPTS, MOUSE_IDS = numbered("ENSG{:011}"), numbered("ENST{:011}"), numbered("ENSMUSG{:011}")
ENTREZ = numbered("{}", 7157)
HGNC = pd.DataFrame(
    {"hgnc_id": numbered("HGNC:{}"), "symbol": SYMBOLS, "name": "a gene", "status": "Approved"}
    | {"prev_symbol": EARLIER + "|" + EARLIER + "B", "alias_symbol": numbered("NICK{}"), "entrez_id": ENTREZ}
    | {"ensembl_gene_id": ENSEMBL, "mgd_id": numbered("MGI:{}")}
)


def read(paths, **options):
    return crossde.read_studies(paths, **{"label": "tissue", "case": "tumour", "samples": SHEET} | options)


def said(study):
    return " ".join(study.notices)


def symbols_of(ids, *tables):
    return IdMap(tables, ReadOptions()).symbols_of(pd.Index(ids)).fillna("lost").tolist()


def tsv(columns, **options):
    return pd.DataFrame(columns).to_csv(sep="\t", index=False, **options)


def features(*lines):
    return "".join(
        f"chr1\tHAVANA\t{kind}\t11\t99\t.\t+\t.\t{text.format(g=g, t=t, s=s)}\n"
        for g, t, s in zip(ENSEMBL, TRANSCRIPTS, SYMBOLS, strict=True)
        for kind, text in lines
    )


GENE_INFO = {"#tax_id": 9606, "GeneID": ENTREZ, "Symbol": SYMBOLS, "LocusTag": "-", "Synonyms": EARLIER + "|X"}
GENE_INFO |= {"dbXrefs": "MIM:1|HGNC:HGNC:5|Ensembl:" + ENSEMBL, "Symbol_from_nomenclature_authority": "-"}
GTF = features(("gene", 'gene_id "{g}.3"; gene_name "{s}";'), ("exon", 'gene_id "{g}.3"; transcript_id "{t}.1";'))
GFF = features(("gene", "ID=gene:{g};Name={s};gene_id={g}"), ("mRNA", "Parent=gene:{g};Name={s}-201;transcript_id={t}"))
MGI = {"DB Class Key": [*ENTREZ] * 2, "Common Organism Name": ["mouse, laboratory"] * 60 + ["human"] * 60}
BIOMART = {"Gene stable ID": ENSEMBL, "Gene name": SYMBOLS}
MAPS = {
    "HGNC": (tsv(HGNC), [ENSEMBL + ".12", ENTREZ, ENTREZ + ".0", EARLIER, EARLIER.str.lower(), "?|" + ENTREZ]),
    "gene_info": (tsv(GENE_INFO), [ENSEMBL, ENTREZ, EARLIER]),
    "BioMart": (
        tsv(BIOMART | {"HGNC symbol": SYMBOLS, "NCBI gene (formerly Entrezgene) ID": ENTREZ, "Gene start (bp)": 5}),
        [ENSEMBL + ".1_PAR_Y", ENTREZ],
    ),
    "GTF": ("##description: test\n" + GTF, [ENSEMBL, TRANSCRIPTS + ".9"]),
    "GFF3": ("##gff-version 3\n" + GFF, [ENSEMBL, TRANSCRIPTS]),
    "no header": (tsv({0: TRANSCRIPTS, 1: ENSEMBL, 2: SYMBOLS}, header=False), [TRANSCRIPTS, ENSEMBL]),
    "two columns": (tsv({"from": ENTREZ, "to": SYMBOLS}), [ENTREZ]),
    "orthologues of human": (
        tsv(BIOMART | {"Mouse gene stable ID": MOUSE_IDS, "Mouse gene name": MOUSE, "Mouse homology type": "x"}),
        [MOUSE, MOUSE_IDS, ENSEMBL],
    ),
    "orthologues of mouse": (
        tsv({"Gene stable ID": MOUSE_IDS, "Gene name": MOUSE, "Human gene name": SYMBOLS}),
        [MOUSE, MOUSE_IDS],
    ),
    "orthologues of HGNC symbols": (
        tsv({"Gene stable ID": ENSEMBL, "HGNC symbol": SYMBOLS, "Mouse gene name": MOUSE}),
        [MOUSE, ENSEMBL],
    ),
    "getLDS": (tsv({"MGI.symbol": MOUSE, "HGNC.symbol": SYMBOLS}), [MOUSE]),
    "HCOP": (tsv({"human_entrez_gene": ENTREZ, "human_symbol": SYMBOLS, "mouse_symbol": MOUSE}), [MOUSE, ENTREZ]),
    "MGI": (tsv(MGI | {"Symbol": [*MOUSE, *SYMBOLS]}), [MOUSE]),
}


@pytest.mark.parametrize("name", MAPS)
def test_each_kind_of_map_names_each_kind_of_id_by_current_symbol(tmp_path, name):
    text, kinds = MAPS[name]
    (path := tmp_path / "map.gz").write_bytes(gzip.compress(text.encode()))
    for ids in (*kinds, SYMBOLS):
        assert symbols_of(ids, path) == list(SYMBOLS)


def test_studies_of_three_kinds_are_joined_and_keep_their_values():
    results = pd.DataFrame({"log2FoldChange": np.linspace(-2, 2, 60), "lfcSE": 0.5}, EARLIER)
    tables = {
        "a": COUNTS.set_axis(ENSEMBL + ".4").assign(note=EARLIER + " x"),
        "b": OTHER.set_axis(ENTREZ),
        "c": results,
    }
    first, second, third = studies = read(tables, id_map=HGNC)
    pd.testing.assert_frame_equal(first.expression, read(COUNTS.set_axis(SYMBOLS))[0].expression)
    assert list(second.expression.index) == list(third.genes.index) == list(SYMBOLS)
    assert "The ids are Ensembl ids" in said(first) and "Followed 60 ids from an earlier symbol" in said(third)
    assert first._history.annotations.loc["BQN7", "note"] == "OLD7 x"
    assert list(third._history.id_map.symbols_of(ENTREZ)) == list(SYMBOLS)
    assert not any(study._history.read_since > 1 or study._history.warnings for study in studies)


def test_an_earlier_symbol_is_followed_only_where_it_is_unambiguous():
    table = HGNC.copy()
    table.loc[[0, 1], "prev_symbol"] = "BOTH"
    table.loc[2, "prev_symbol"] = "BQN21"
    table.loc[4, "status"] = "Entry Withdrawn"
    ids = {"BOTH": "lost", "BQN21": "BQN21", "OLD35": "BQN35", "NEWER": "NEWER", "OLD28": "OLD28", "NICK42": "BQN42"}
    ids |= {"BQN49": "BQN49", "NICK49": "NICK49"}
    assert symbols_of(list(ids), table) == list(ids.values())


def test_counts_of_one_gene_are_summed_and_lost_reads_still_count_as_depth():
    table = HGNC.iloc[10:].copy()
    table.loc[11, "symbol"] = SYMBOLS[10]
    (study,) = read(COUNTS.set_axis(ENSEMBL), id_map=table)
    (by_hand,) = read(COUNTS.groupby(SYMBOLS.where(SYMBOLS[11] != SYMBOLS, SYMBOLS[10]), sort=False).sum())
    pd.testing.assert_frame_equal(study.expression, by_hand.expression.iloc[10:])
    pd.testing.assert_series_equal(study.library_sizes, by_hand.library_sizes)
    assert "Named 50 of the 60" in said(study) and "Left out 10 ids" in said(study)


def test_the_tpm_of_transcripts_are_summed_and_their_logarithms_are_not():
    table = pd.DataFrame({"transcript": TRANSCRIPTS, "gene": SYMBOLS[::2].repeat(2)})
    values = (COUNTS * 0.37 + 0.011).set_axis(TRANSCRIPTS)
    (study,) = read(values, id_map=table, transform="log2")
    np.testing.assert_allclose(study.expression, np.log2(values.groupby(np.arange(60) // 2).sum()))
    assert "one transcript stands for each gene" in said(read(np.log2(values), id_map=table)[0])


def test_only_orthologues_that_are_one_to_one_join_the_species():
    pairs = pd.DataFrame({"mouse": [*MOUSE, "Mq0", "Extra"], "human": [*EARLIER, "OLD7", "OLD14"]})
    mouse = pd.DataFrame({"gene_id": MOUSE_IDS, "symbol": MOUSE})
    for ids in (MOUSE, MOUSE_IDS):
        assert symbols_of(ids, HGNC, mouse, pairs) == ["lost"] * 3 + list(SYMBOLS[3:])
    assert symbols_of(ENSEMBL, HGNC, mouse, pairs) == list(SYMBOLS)
    assert "3 ids without a one-to-one orthologue" in said(read(LOGS.set_axis(MOUSE), id_map=pairs)[0])


def test_maps_are_followed_one_after_another(tmp_path):
    transcripts = pd.DataFrame({"TXNAME": TRANSCRIPTS, "GENEID": ENSEMBL + ".2"})
    assert symbols_of(TRANSCRIPTS, HGNC, transcripts) == list(SYMBOLS)
    orthologues = pd.DataFrame({"Gene stable ID": MOUSE_IDS, "Human gene stable ID": ENSEMBL})
    assert symbols_of(MOUSE_IDS, HGNC, orthologues) == list(SYMBOLS)
    (path := tmp_path / "GPL1.tsv").write_text(tsv({"ID": numbered("{}_at"), "Gene Symbol": EARLIER}))
    assert list(read(LOGS.set_axis(numbered("{}_at")), probe_map=path, id_map=HGNC)[0].expression.index) == [*SYMBOLS]


def test_the_column_that_the_map_knows_holds_the_ids():
    (study,) = read(COUNTS.rename_axis("gene").assign(ensembl_gene_id=ENSEMBL), id_map=HGNC)
    assert list(study.expression.index) == list(SYMBOLS) and "which matches the id map" in said(study)


@pytest.mark.parametrize("option", ["id_map", "probe_map"])
def test_a_map_that_no_study_uses_gets_a_warning(tmp_path, option):
    (used := tmp_path / "used.tsv").write_text(tsv(BIOMART))
    (unused := tmp_path / "unused.tsv").write_text(tsv({"Gene stable ID": MOUSE_IDS, "Gene name": MOUSE}))
    studies = read({"a": COUNTS.set_axis(ENSEMBL), "b": OTHER.set_axis(SYMBOLS)}, **{option: [used, unused]})
    (warning,) = [text for text in crossde.check(studies).warnings if "No study was read through" in text]
    assert "unused.tsv" in warning and option.replace("_", "-") in warning


@pytest.mark.parametrize(("versions", "listed"), [(".5", ""), ("", ".5"), (".5", ".6")])
def test_a_probe_map_ignores_versions(tmp_path, versions, listed):
    (path := tmp_path / "map.tsv").write_text(tsv(BIOMART | {"Gene stable ID": ENSEMBL + listed}))
    (study,) = read(LOGS.set_axis(ENSEMBL + versions), probe_map=path)
    assert list(study.expression.index) == list(SYMBOLS) and study._history.read_since == 3


def test_geo2rs_probes_serve_beside_a_study_of_probes():
    probes, t = numbered("{}_at"), np.linspace(-4, 4, 60)
    table = pd.DataFrame({"ID": probes, "t": t, "logFC": t / 3, "Gene.symbol": SYMBOLS})
    for ids in (probes, SYMBOLS):
        assert list(read({"a": table, "b": LOGS.set_axis(ids)})[0].genes.index) == list(ids)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (tsv({"a": SYMBOLS, "b": 1, "c": 2}), "is no id map.*'a', 'b', 'c'"),
        ("symbol\tentrez_id\n", "is no id map"),
        (tsv(GENE_INFO | {"#tax_id": [9606, 10090] * 30}), "several species"),
        (GTF + "chr1\tHAVANA\tge", "line 121"),
    ],
    ids=["no ids", "no rows", "all species", "cut short"],
)
def test_a_bad_map_is_refused_by_name(tmp_path, text, message):
    (path := tmp_path / "bad.txt").write_text(text)
    with pytest.raises(InputError, match=f"bad.txt.*{message}"):
        read(COUNTS, id_map=path)


NAMES = st.sampled_from(["A1", "B2", "C3", "D4", "E5", "F6", "G7"])


@settings(max_examples=40, derandomize=True, deadline=None)
@given(st.dictionaries(NAMES, st.sets(NAMES, min_size=1), min_size=1), st.randoms(use_true_random=False))
def test_a_symbol_gets_its_only_gene_whatever_the_order_of_the_rows(genes, random):
    rows = [(symbol, "|".join(sorted(earlier))) for symbol, earlier in genes.items()]
    ids = sorted({*genes}.union(*genes.values()))
    owners = [[one] if one in genes else [gene for gene in genes if one in genes[gene]] for one in ids]
    table = pd.DataFrame(random.sample(rows, len(rows)), columns=["symbol", "prev_symbol"])
    assert symbols_of(ids, table) == [own[0] if len(own) == 1 else "lost" for own in owners]


@settings(max_examples=10, derandomize=True, deadline=None)
@given(st.lists(st.integers(0, 39), min_size=50, max_size=50))
def test_no_read_is_lost_from_the_depth_however_ids_merge(genes):
    (study,) = read(COUNTS.set_axis(ENSEMBL), id_map=pd.DataFrame({"gene_id": ENSEMBL[:50], "symbol": SYMBOLS[genes]}))
    np.testing.assert_allclose(study._history.depths, COUNTS.sum())
    assert set(study.expression.index) == set(SYMBOLS[genes])


@pytest.fixture
def publisher(tmp_path, monkeypatch):
    """The file that a local server gives for either species."""
    (folder := tmp_path / "served").mkdir()
    with ThreadingHTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=folder)) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        for species in ("HUMAN", "MOUSE"):
            monkeypatch.setenv(f"CROSSDE_{species}_IDS", f"http://127.0.0.1:{server.server_port}/ids")
        monkeypatch.setenv("CROSSDE_CACHE", str(tmp_path / "cache"))
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.delenv("CROSSDE_OFFLINE", raising=False)
        yield folder / "ids"
        server.shutdown()


@pytest.mark.parametrize(("species", "pack"), [("human", bytes), ("mouse", gzip.compress)])
def test_a_species_table_is_downloaded_once_and_recorded(publisher, monkeypatch, tmp_path, species, pack):
    publisher.write_bytes(content := pack(tsv(HGNC if species == "human" else GENE_INFO).encode()))
    (study,) = read(COUNTS.set_axis(ENTREZ), id_map=species)
    assert list(study.expression.index) == list(SYMBOLS)
    assert "http://127.0.0.1:" in said(study) and hashlib.sha256(content).hexdigest() in said(study)
    publisher.unlink()
    monkeypatch.setenv("CROSSDE_OFFLINE", "1")
    COUNTS.set_axis(ENTREZ).to_csv(north := tmp_path / "north.csv")
    OTHER.set_axis(ENSEMBL).to_csv(south := tmp_path / "south.csv")
    SHEET.to_csv(tmp_path / "samples.csv")
    assert command("check", north, south, "--label", "tissue", "--case", "tumour", "--id-map", species).exit_code == 0


def test_a_failed_download_says_what_to_do_and_leaves_nothing(publisher, tmp_path):
    with pytest.raises(InputError, match=r"answered 404.*give its path to --id-map"):
        read(COUNTS, id_map="human")
    publisher.write_text("<html>\n<p>Please log in</p>\n</html>\n")
    with pytest.raises(InputError, match="is no table of gene ids"):
        read(COUNTS, id_map="human")
    assert not list((tmp_path / "cache").iterdir())


@pytest.mark.skipif(not (SHARED / "ids").exists(), reason="needs the real data")
def test_hgncs_table_joins_real_studies():
    studies = crossde.read_studies(SHARED / "hypoxia", "oxygen", "hypoxia", id_map=SHARED / "ids" / "hgnc.tsv.gz")
    shared = set.intersection(*(set(study.expression.index) for study in studies))
    assert len(studies) == 5 and len(shared) > 9000 and "VEGFA" in shared
    assert list(studies[0]._history.id_map.symbols_of(pd.Index(["KDM5D", "JARID1D"]))) == ["KDM5D"] * 2

"""Id maps whose columns must be told by their values, and genes that several rows claim."""

import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from crossde import InputError
from tests.interface.studies.test_id_maps import (
    ENSEMBL,
    ENTREZ,
    LOGS,
    MOUSE,
    MOUSE_IDS,
    SYMBOLS,
    numbered,
    read,
    said,
    symbols_of,
    tsv,
)

TITLES, PROTEINS = numbered("invented protein {}"), numbered("Q9{:04}")
FISH, FISH_IDS, BIRD_IDS = numbered("zq{}a"), numbered("ENSDARG{:011}"), numbered("ENSGALG{:011}")
STRONG = "Ensembl,Inparanoid,OMA"
MAPS = {
    "titles first": ({"ENSEMBL": ENSEMBL, "GENENAME": TITLES, "SYMBOL": SYMBOLS}, [ENSEMBL]),
    "titles and unnamed symbols": ({"gene_id": ENTREZ, "gene_name": TITLES, "short": SYMBOLS}, [ENTREZ]),
    "no known names": ({"a": ENTREZ, "b": TITLES, "c": SYMBOLS, "d": PROTEINS, "e": "x"}, [ENTREZ, PROTEINS]),
    "swapped names": ({"gene_name": ENSEMBL, "gene_id": SYMBOLS}, [ENSEMBL]),
    "symbols first": ({"name": SYMBOLS, "entrez": ENTREZ}, [ENTREZ]),
    "other ids": ({"symbol": SYMBOLS, "start": ENTREZ[::-1], "wb": numbered("WBGene{:08}"), "egid": ENTREZ}, [ENTREZ]),
    "bands": ({"gene_id": ENSEMBL, "band": numbered("1q2.{}"), "hugo": SYMBOLS}, [ENSEMBL]),
    "STRING": ({"#string_id": numbered("9606.ENSP{:011}"), "preferred": SYMBOLS}, [numbered("9606.ENSP{:011}")]),
    "the Alliance": ({"Gene1Symbol": MOUSE, "Gene2Symbol": SYMBOLS, "AlgorithmsMatch": "9"}, [MOUSE]),
    "UniProt": (
        {"Entry": PROTEINS, "Entry Name": SYMBOLS + "_HUMAN", "Protein names": TITLES, "Gene Names": SYMBOLS + " A B"},
        [PROTEINS, SYMBOLS + "_HUMAN", PROTEINS + "-2", PROTEINS + "-3;" + PROTEINS, "sp|" + PROTEINS + "-2|X"],
    ),
    "UniProt's primary": (
        {"From": ENTREZ, "Entry": PROTEINS, "Gene Names (synonym)": "A B", "Gene Names (primary)": SYMBOLS},
        [PROTEINS, ENTREZ],
    ),
    "isoforms listed": ({"uniprot": PROTEINS + "-1", "symbol": SYMBOLS}, [PROTEINS, PROTEINS + "-2"]),
    "getLDS": (
        {"Gene.name": MOUSE, "Gene.stable.ID": MOUSE_IDS, "Gene.name.1": SYMBOLS, "Gene.stable.ID.1": ENSEMBL},
        [MOUSE, MOUSE_IDS, ENSEMBL],
    ),
    "getLDS of symbols": ({"Gene.name": MOUSE, "Gene.name.1": SYMBOLS}, [MOUSE]),
    "getLDS from the human": ({"Gene.name": SYMBOLS, "Gene.name.1": MOUSE}, [MOUSE]),
    "getLDS of authorities": (
        {"MGI.symbol": MOUSE, "Gene.stable.ID": MOUSE_IDS, "HGNC.symbol": SYMBOLS, "Gene.stable.ID.1": ENSEMBL},
        [MOUSE, MOUSE_IDS, ENSEMBL],
    ),
    "getLDS to HGNC": ({"Gene.name": MOUSE, "Gene.stable.ID": MOUSE_IDS, "HGNC.symbol": SYMBOLS}, [MOUSE, MOUSE_IDS]),
    "merged": ({"symbol.x": MOUSE, "entrez.x": ENTREZ, "symbol.y": SYMBOLS}, [MOUSE, ENTREZ]),
    "a bird": (
        {"Gene stable ID": BIRD_IDS, "Gene name": "C" + SYMBOLS, "Human gene name": SYMBOLS},
        [BIRD_IDS, "C" + SYMBOLS],
    ),
    "biomaRt's names": (
        {"ensembl_gene_id": FISH_IDS, "external_gene_name": FISH, "hsapiens_homolog_associated_gene_name": SYMBOLS},
        [FISH, FISH_IDS],
    ),
}


@pytest.mark.parametrize("name", MAPS)
def test_each_map_gives_the_symbols(name):
    table, kinds = MAPS[name]
    for ids in (*kinds, SYMBOLS):
        assert symbols_of(ids, pd.DataFrame(table)) == list(SYMBOLS)


def test_repeated_names_and_no_names_are_told_apart_by_their_ids(tmp_path):
    body = tsv({0: MOUSE, 1: MOUSE_IDS, 2: SYMBOLS, 3: ENSEMBL}, header=False)
    for header in ("", "Gene name\tGene stable ID\tGene name\tGene stable ID\n"):
        (tmp_path / "map.tsv").write_text(header + body)
        assert symbols_of(MOUSE, tmp_path / "map.tsv") == symbols_of(MOUSE_IDS, tmp_path / "map.tsv") == list(SYMBOLS)


def test_titles_alone_name_no_gene_unless_asked():
    table = pd.DataFrame({"ENSEMBL": ENSEMBL, "GENENAME": TITLES})
    with pytest.raises(InputError, match=r"is no id map.*--gene-column"):
        read(LOGS.set_axis(ENSEMBL), id_map=table)
    assert list(read(LOGS.set_axis(ENSEMBL), id_map=table, gene_column="GENENAME")[0].expression.index) == list(TITLES)


@pytest.mark.parametrize(
    ("ids", "symbols"), [(FISH_IDS, FISH), (BIRD_IDS, SYMBOLS), (numbered("ENSSSCG{:011}"), SYMBOLS)]
)
def test_no_species_is_named_that_the_file_lacks(ids, symbols):
    table = pd.DataFrame({"Gene stable ID": ids, "Gene name": symbols, "Mouse gene name": MOUSE})
    (study,) = read(LOGS.set_axis(MOUSE), id_map=table)
    assert list(study.expression.index) == list(symbols) and "human" not in said(study).lower()
    assert "orthologue in 'Gene name'" in said(study) and study._history.read_since == 4
    assert list(read(LOGS.set_axis(ids), id_map=table, gene_column="Mouse gene name")[0].expression.index) == [*MOUSE]


def test_a_human_study_does_not_pass_through_a_species_with_the_same_symbols():
    table = pd.DataFrame(
        {"Gene stable ID": ENSEMBL, "Gene name": SYMBOLS, "Macaque gene name": [*SYMBOLS[:50], *[""] * 10]}
    )
    assert symbols_of(SYMBOLS, table) == symbols_of(ENSEMBL, table) == list(SYMBOLS)


def test_a_group_of_several_genes_is_left_out():
    table = pd.DataFrame({"Entry": PROTEINS, "Gene Names": ["H1 A; H2 B", *SYMBOLS[1:]]})
    ids = [PROTEINS[0], f"{PROTEINS[1]};{PROTEINS[2]}-2", *PROTEINS[3:]]
    assert symbols_of(ids, table) == ["lost", "lost", *SYMBOLS[3:]]


@pytest.mark.parametrize(
    ("column", "types", "rival"),
    [
        ("type_of_gene", ("protein-coding", "ncRNA"), "RNX1"),
        ("locus_group", ("protein-coding gene", "non-coding RNA"), "RNX1"),
        ("Gene type", ("protein_coding", "lncRNA"), "RNX1"),
        ("note", ("", ""), "MIR21"),
    ],
)
def test_a_shared_ensembl_id_goes_to_the_coding_gene(column, types, rival):
    table = pd.DataFrame({"symbol": [rival, "TWIN", *SYMBOLS], "ensembl": [*ENSEMBL[:2], *ENSEMBL]})
    table[column] = [types[1], *[types[0]] * 61]
    for rows in (table, table[::-1].reset_index(drop=True)):
        assert symbols_of(ENSEMBL, rows) == [SYMBOLS[0], "lost", *SYMBOLS[2:]]


@settings(max_examples=30, derandomize=True, deadline=None)
@given(st.dictionaries(st.tuples(st.integers(0, 4), st.integers(0, 4)), st.integers(1, 3), min_size=1), st.booleans())
def test_a_pair_wins_only_if_it_is_the_best_of_both_its_genes(claims, is_counted):
    claims = claims | {(gene, gene): 3 for gene in range(5, 20)}
    rows = [(SYMBOLS[human], MOUSE[mouse], count) for (mouse, human), count in claims.items()]
    table = pd.DataFrame(rows, columns=["human_symbol", "mouse_symbol", "support"])
    if not is_counted:
        table["support"] = [",".join([*STRONG.split(",")[:count], "Ensembl"]) for count in table["support"]]
    expected = ["lost"] * 20
    for pair, count in claims.items():
        if all(count > theirs for (a, b), theirs in claims.items() if (a == pair[0]) != (b == pair[1])):
            expected[pair[0]] = SYMBOLS[pair[1]]
    assert symbols_of(MOUSE[:20], table) == expected

"""Every layout of gene sets gives the same sets."""

import json

import numpy as np
import pandas as pd
import pytest
import rdata
from hypothesis import given, settings
from hypothesis import strategies as st

from crossde import InputError
from crossde.readers.gene_sets import read_gene_sets

GENES = [f"BQN{number}" for number in range(90)]
SETS = {"Growth": GENES[:12], "Cell death": GENES[8:30], "Repair": GENES[25:40], "Hunger": GENES[50:68]}
EQUAL = {name: GENES[10 * at : 10 * at + 12] for at, name in enumerate(SETS)}
FACTORS = dict(zip(GENES[80:], SETS.values(), strict=False))
NUMBERS = {name: f"GO:000{at}915" for at, name in enumerate(SETS)}


def read(source, fitted=GENES, **options):
    return read_gene_sets(source, lambda ids: ids.isin(fitted), **options)


def written(folder, name, text):
    (folder / name).write_text(text, encoding="utf-8")
    return folder / name


def lines(sets, *description, gene="{}", between="\t"):
    return "".join(between.join([name, *description, *map(gene.format, own)]) + "\n" for name, own in sets.items())


def columns(sets, *description):
    return pd.DataFrame({name: pd.Series([*description, *own]) for name, own in sets.items()})


def pairs(sets=SETS):
    return pd.DataFrame([(name, gene) for name, own in sets.items() for gene in own], columns=["set", "gene"])


LAYOUTS = {
    "plain.gmt": lambda sets: lines(sets, "na"),
    "plain.txt": lambda sets: lines(sets, "https://example.org"),
    "commas.csv": lambda sets: lines(sets, "", between=","),
    "bare.gmt": lines,
    "bare.txt": lines,
    "enrichr.gmt": lambda sets: lines(sets, "", gene="{},1.0"),
    "bare enrichr.txt": lambda sets: lines(sets, gene="{},0.5"),
    "plain.gmx": lambda sets: columns(sets, "na").to_csv(sep="\t", index=False),
    "columns.txt": lambda sets: columns(sets, "a set").to_csv(sep="\t", index=False),
    "columns.csv": lambda sets: columns(sets).to_csv(index=False),
    "from R.csv": lambda sets: columns(sets).to_csv(na_rep="NA", sep=";", quoting=1),
    "titled.csv": lambda sets: "Our sets\n\n" + columns(sets).to_csv(index=False),
    "pairs.csv": lambda sets: pairs(sets).to_csv(),
    "no header.tsv": lambda sets: pairs(sets).to_csv(sep="\t", index=False, header=False),
    "merged.csv": lambda sets: pairs(sets).assign(set=lambda own: own["set"].mask(own["set"].duplicated())).to_csv(),
    "plain.json": json.dumps,
    "msigdb.json": lambda sets: json.dumps({name: {"pmid": "1", "geneSymbols": own} for name, own in sets.items()}),
    "colons.txt": lambda sets: "".join(f"{name}: {', '.join(own)}\n" for name, own in sets.items()),
    "bars.csv": lambda sets: "name,genes\n" + "".join(f"{name},{'|'.join(own)}\n" for name, own in sets.items()),
    "printed.csv": lambda sets: pd.Series(sets, name="genes").rename_axis("set").to_csv(),
    "cells.tsv": lambda sets: "term\tgenes\n" + "".join(f"{name}\t{'/'.join(own)}\n" for name, own in sets.items()),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_each_layout_gives_its_sets(tmp_path, layout):
    for sets in (SETS, EQUAL, FACTORS, {"Growth": GENES[:12], "Repair": GENES[30:50]}):
        assert read(written(tmp_path, layout, LAYOUTS[layout](sets))).sets == sets


@settings(max_examples=30, derandomize=True, deadline=None)
@given(
    st.lists(st.lists(st.sampled_from(GENES[:60]), min_size=10, max_size=14, unique=True), min_size=2, max_size=16),
    st.sampled_from(list(LAYOUTS)),
)
def test_no_layout_loses_or_moves_a_gene(tmp_path_factory, members, layout):
    sets = {f"PATH_{chr(65 + at)}": [*own, GENES[60 + at]] for at, own in enumerate(members)}
    assert read(written(tmp_path_factory.mktemp("sets"), layout, LAYOUTS[layout](sets))).sets == sets


def test_columns_are_read_from_workbooks_and_data_frames_and_under_the_wrong_suffix(tmp_path):
    columns(SETS, "na").to_excel(tmp_path / "sets.xlsx", index=False)
    misnamed = written(tmp_path, "sets.gmt", LAYOUTS["plain.gmx"](SETS))
    for source in (tmp_path / "sets.xlsx", columns(SETS), misnamed):
        assert read(source).sets == SETS and "a column for each set" in read(source).notices[0]


@pytest.mark.parametrize(
    ("start", "name"), [("UP\n# a set\n", "UP"), ("UP\n> a set, of genes\n", "UP"), ("# mine\n", "own"), ("", "own")]
)
def test_a_file_with_a_gene_on_each_line_is_one_set(tmp_path, start, name):
    for file in ("own.grp", "own.txt"):
        assert read(written(tmp_path, file, start + "\n".join(GENES[:12]))).sets == {name: GENES[:12]}


def test_several_sets_under_each_other_are_not_taken_for_one(tmp_path):
    text = "".join(f">{name}\n" + "\n".join(own) + "\n" for name, own in SETS.items())
    with pytest.raises(InputError, match="as if it held several sets"):
        read(written(tmp_path, "sets.txt", text))


@pytest.mark.parametrize(
    ("name", "text"), [("a.gmx", ""), ("a.grp", "\n"), ("a.json", '{"a": ['), ("a.json", '{"a": 1}')]
)
def test_a_file_without_sets_is_refused(tmp_path, name, text):
    with pytest.raises(InputError):
        read(written(tmp_path, name, text))


def test_a_matrix_marks_the_members_either_way_round():
    matrix = pd.crosstab(*(pairs()[name] for name in ("gene", "set")))
    for table in (matrix, matrix.T, matrix > 0, -0.5 * matrix):
        found = read(table)
        assert {name: set(own) for name, own in found.sets.items()} == {name: set(own) for name, own in SETS.items()}
        assert (found.signs == np.sign(table.sum().sum())).all()


def test_a_description_that_is_a_gene_or_a_size_stays_one(tmp_path):
    text = "".join(lines({f"{name}_TARGETS": own}, name) for name, own in FACTORS.items())
    assert list(read(written(tmp_path, "a.gmt", text)).sets.values()) == list(FACTORS.values())
    entrez = list(map(str, range(1, 40)))
    assert read(written(tmp_path, "b.gmt", lines({"a": entrez[20:32]}, "12")), entrez).sets == {"a": entrez[20:32]}


def test_r_lists_hold_symbols_numbers_or_weights(tmp_path):
    rdata.write_rds(tmp_path / "a.rds", {name: np.array(own) for name, own in SETS.items()})
    rdata.write_rda(tmp_path / "b.rda", {"Hs.H": {"a": np.array([7157, 1956]), "b": np.array([672.0])}})
    rdata.write_rds(tmp_path / "c.rds", pairs())
    rdata.write_rds(tmp_path / "d.rds", {"kegg": {"a": np.array(GENES)}})
    assert read(tmp_path / "a.rds").sets == read(tmp_path / "c.rds").sets == SETS
    assert read(tmp_path / "b.rda").sets == {"a": ["7157", "1956"], "b": ["672"]}
    with pytest.raises(InputError, match=r"d\.rds.*'kegg' is no vector of genes"):
        read(tmp_path / "d.rds")


LONG = pairs()
SOURCE = LONG["set"].map(dict(zip(SETS, ["KEGG", "KEGG", "GO", "GO"], strict=True)))
NUMBER, ENSEMBL = LONG["set"].map(NUMBERS), "ENSG000000" + LONG["gene"].str[3:]


@pytest.mark.parametrize(
    "table",
    [
        {"source": SOURCE, "pathway": LONG["set"], "gene": LONG["gene"]},
        {"source": SOURCE, "process": LONG["set"], "gene": LONG["gene"]},
        {"db": SOURCE, "x": LONG["gene"], "y": LONG["set"]},
        {"term": NUMBER, "gene": LONG["gene"], "description": LONG["set"]},
        {"gs_id": NUMBER, "gs_description": "About " + LONG["set"], "gs_name": LONG["set"], "symbol": LONG["gene"]},
        {"ensembl_gene": ENSEMBL, "gene_symbol": "x" + LONG["gene"], "other": LONG["gene"], "set": LONG["set"]},
        {"source": LONG["set"], "target": LONG["gene"], "evidence": np.resize(["a", "b", "c", "d", "e"], len(LONG))},
        {"set": LONG["set"], "gene": LONG["gene"], "source": np.resize(["mined", "curated"], len(LONG))},
    ],
    ids=lambda table: " ".join(table),
)
def test_columns_are_chosen_by_their_values(table):
    found = read(pd.DataFrame(table))
    assert found.sets == SETS and "--set-column" in found.notices[0]


def test_the_option_settles_the_columns():
    table = LONG.assign(source=SOURCE, id=ENSEMBL)
    assert list(read(table, columns="source").sets) == ["KEGG", "GO"]
    assert read(table, columns={"gene": "id"}).sets["Growth"] == list(ENSEMBL[:12])
    for wrong, message in (
        ("absent", "no column named 'absent'"),
        ("a=b", "must be NAME"),
        ("weight=id", "no weights"),
    ):
        with pytest.raises(InputError, match=message):
            read(table, columns=wrong)


def test_sets_of_one_name_in_two_databases_stay_apart():
    found = read(LONG.assign(database=SOURCE, set=LONG["set"].replace("Repair", "Growth"))).sets
    assert (found["Growth (KEGG)"], found["Growth (GO)"]) == (SETS["Growth"], SETS["Repair"]) and "Hunger" in found


def test_a_database_in_another_letter_case_splits_no_set():
    assert read(LONG.assign(database=SOURCE.where(LONG.index > 0, "kegg"))).sets == SETS


def test_one_odd_weight_does_not_drop_the_others():
    table = LONG.assign(weight=np.where(LONG.index > 0, "-1", "(1)"))
    with pytest.raises(InputError, match=r"weights in 'weight' must be numbers.*'\(1\)'"):
        read(table)
    assert read(table, columns="weight=none").sets == SETS


def test_a_gmt_that_numbers_its_sets_gives_their_titles(tmp_path):
    text = "".join(lines({NUMBERS[name]: own}, name) for name, own in SETS.items())
    assert list(read(written(tmp_path, "go.gmt", text)).sets) == [f"{name} ({NUMBERS[name]})" for name in SETS]


def test_signs_are_used_or_warned_of(tmp_path):
    signs = np.where(LONG.index % 3, 1, -1)
    words = LONG.assign(mode=np.where(signs > 0, "Activation", "Repression"))
    weighted = {
        name: dict(zip(own["gene"], 0.5 * signs[own.index], strict=True))
        for name, own in LONG.groupby("set", sort=False)
    }
    gmt = lines({name: [f"{gene},{weight}" for gene, weight in own.items()] for name, own in weighted.items()}, "")
    for source in (
        LONG.assign(mor=signs),
        written(tmp_path, "trrust.tsv", words.to_csv(sep="\t", index=False, header=False)),
        written(tmp_path, "bare.tsv", LONG.assign(x=0.7 * signs).to_csv(sep="\t", index=False, header=False)),
        written(tmp_path, "a.gmt", gmt),
        written(tmp_path, "ucell.gmt", gmt.replace(",0.5", "+").replace(",-0.5", "-")),
        LONG.assign(interaction=np.where(signs > 0, "upregulated", "inhibits")),
        weighted,
        {name: pd.Series(own) for name, own in weighted.items()},
    ):
        found, unsigned = read(source), read(source, columns="weight=none")
        is_used = list(found.signs) == list(signs) and "signs of the weights are used" in found.notices[-1]
        assert found.sets == SETS and (is_used or ("bare" in str(source) and "were not used" in found.notices[-1]))
        assert unsigned.sets == SETS and (unsigned.signs == 1).all()
    assert "signs in 'logFC' were not used" in read(LONG.assign(logFC=signs)).notices[-1]
    assert list(read(LONG.assign(logFC=signs), columns="weight=logFC").signs) == list(signs)
    assert read(LONG.assign(weight=(LONG.index > 0) * 1)).sets["Growth"] == GENES[1:12]

"""The right value of each input in ../shared/cases-further that is about gene sets or id maps."""

import pandas as pd
import pytest

import crossde
from crossde.studies.alignment import align
from crossde.studies.matching.set_matching import matched_sets
from crossde.studies.study import gene_ids
from tests.helpers import SHARED, command, needs_shared

pytestmark = [needs_shared, pytest.mark.filterwarnings("ignore::UserWarning")]
CASES = SHARED / "cases-further"
PATHWAYS = [f"PATHWAY_{letter}" for letter in "ABCDEFGHIJKLMN"]


def tables(case, **options):
    return crossde.read_studies([CASES / case / "north.csv", CASES / case / "south.csv"], **options)


def sets_of(case, file):
    aligned = align(tables(case), crossde.Settings())
    return matched_sets(CASES / case / file, aligned).listed(aligned.genes)


@pytest.mark.parametrize(
    ("case", "file", "sets"),
    [
        ("database-taken-for-set", "sets.csv", 9),
        ("enrichr-weights", "sets.gmt", 14),
        ("gmx-read-by-rows", "sets.gmx", 14),
        ("gmx-read-by-rows", "sets.txt", 14),
        ("grp-file", "PATHWAY_A.grp", 1),
        ("msigdbr-beside-ensembl", "sets.csv", 14),
        ("msigdbr-named-by-number", "sets.csv", 14),
        ("sets-as-r-list", "sets.rds", 14),
    ],
)
def test_the_sets_are_found_under_their_names(case, file, sets):
    found = sets_of(case, file)
    assert len(found) == sets and set(found) <= set(PATHWAYS)


def test_sets_without_descriptions_are_whole():
    lines = [line.split("\t") for line in (CASES / "gmt-without-descriptions/sets.gmt").read_text().splitlines()]
    found = sets_of("gmt-without-descriptions", "sets.gmt")
    assert {name: set(genes) for name, genes in found.items()} == {name: set(genes) for name, *genes in lines}


def test_a_footprint_of_negative_weights_goes_up():
    fit = crossde.fit(tables("signed-gene-sets"), quick=True, gene_sets=CASES / "signed-gene-sets/network.csv")
    assert fit.gene_sets["z"]["FOOTPRINT"] > 5 and list(fit.negative_members) == ["FOOTPRINT"]


def test_signs_that_are_not_used_get_a_warning():
    folder = CASES / "signed-gene-sets"
    network = pd.read_csv(folder / "network.csv").rename(columns={"weight": "logFC"})
    fit = crossde.fit(crossde.read_studies([folder / "north.csv", folder / "south.csv"]), quick=True, gene_sets=network)
    assert "The signs in 'logFC' were not used" in fit.audit.warnings[-1]


def test_the_command_takes_the_column_of_sets():
    folder = CASES / "database-taken-for-set"
    given = [folder / "north.csv", folder / "south.csv", "--gene-sets", folder / "sets.csv"]
    assert "Testing 3 sets" in " ".join(command("check", *given, "--set-column", "source").output.split())


@pytest.mark.parametrize(
    ("case", "file"),
    [
        ("genename-is-a-description", "map.csv"),
        ("orthologues-from-getlds", "map.csv"),
        ("protein-isoforms", "map.csv"),
        ("uniprot-download", "map.tsv"),
    ],
)
def test_all_genes_get_the_symbols_of_the_second_study(case, file):
    symbols = list(pd.read_csv(CASES / case / "south.csv")["gene"])
    assert [list(gene_ids(study)) for study in tables(case, id_map=CASES / case / file)] == [symbols] * 2


def test_the_best_supported_orthologues_win():
    folder = CASES / "hcop-weak-claims"
    north, south = crossde.read_studies(folder / "studies", "group", "sick", id_map=folder / "hcop.txt")
    assert list(north.expression.index) == list(south.expression.index) and len(north.expression) == 200


def test_orthologues_of_two_animals_are_not_called_human():
    audit = crossde.check(tables("orthologues-called-human", id_map=CASES / "orthologues-called-human/map.csv"))
    assert audit.overlap.iloc[0, 1] == 200 and "human" not in " ".join(audit.notices).replace(
        str(CASES / "orthologues-called-human"), ""
    )

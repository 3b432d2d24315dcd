import pandas as pd
import pytest

from crossde.readers.decoys import decoy_rows
from tests.interface.readers.helpers import read, said

SAMPLES = "\t".join(f"LFQ intensity s{sample}" for sample in range(1, 5))


def proteins(header, *rows):
    return "\n".join([f"{header}\t{SAMPLES}", *(f"{row}\t20.5\t21\t22\t{23 + at}" for at, row in enumerate(rows))])


@pytest.mark.parametrize(
    "text",
    [
        proteins("Protein IDs\tDecoy", "P1\t", "P2\t+", "P3\t"),
        proteins("Protein IDs", "P1", "REV__P2", "CON__P4;CON__P5", "P3"),
        proteins("Protein\tProtein ID", "sp|P1|A\tP1", "contam_sp|P02768|ALBU_HUMAN\tP02768", "sp|P3|C\tP3"),
        proteins("Protein\tProtein ID", "sp|P1|A\tP1", "rev_sp|P2|B\tP2", "sp|P3|C\tP3"),
    ],
)
def test_decoys_and_contaminants_are_left_out(tmp_path, text):
    study = read(tmp_path, text)
    assert len(study.expression) == 2
    assert all("P1" in name or "P3" in name for name in study.expression.index)
    assert "marked as 'Decoy'" in said(study) or "decoys or contaminants" in said(study)


def test_real_proteins_and_genes_are_kept():
    ids = pd.Series(["CON__P02768;P02768", "P02768;CON__P02768", "REV1", "rev_erb", "CONT", "contam_P1"])
    notices = []
    assert decoy_rows([("Protein IDs", ids)], 6, notices).tolist() == [False] * 5 + [True]
    assert [notice.since for notice in notices] == [3]


def test_a_classifier_keeps_the_rows_that_it_may_have_been_trained_on():
    columns = [("Protein", pd.Series(["contam_P1", "P2", "P3"])), ("Reverse", pd.Series(["", "+", ""]))]
    assert decoy_rows(columns, 3, [], only_by_plus=True).tolist() == [False, True, False]

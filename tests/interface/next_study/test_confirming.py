"""A new study against a fit that has not seen it."""

import json
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import crossde
from crossde.next_study.matching import rows_of_genes
from tests.helpers import ROOT, command, limma_table, saved_svg, write_studies
from tests.interface.next_study.helpers import GENES, MEAN, study_like

LABELS = ["--label", "tissue", "--case", "tumour"]


@pytest.fixture(scope="module")
def new():
    return study_like(10, 6, 9)


@pytest.fixture(scope="module")
def found(fit, new):
    return crossde.confirm(fit, new)


@pytest.fixture(scope="module")
def file(new, tmp_path_factory):
    return write_studies(tmp_path_factory.mktemp("new"), [new]) / "s10.csv"


def test_a_gene_is_confirmed_by_its_direction_at_5_percent(fit, new, found):
    own = crossde.classical.linear_models([new]).set_index("gene").loc[found.genes.index]
    agrees = own["estimate"] * fit.genes["log_fold_change"] > 0
    assert found.genes["confirmed"].tolist() == ((own["p"] < 0.05) & agrees).tolist()
    assert found.genes["contradicted"].tolist() == ((own["p"] < 0.05) & ~agrees).tolist()
    np.testing.assert_allclose(found.genes["p_value"], own["p"], rtol=1e-6)
    np.testing.assert_allclose(found.genes["power"], fit.plan(6, 9)["power"], atol=1e-6)


def test_the_lists_are_judged_against_the_plan_for_that_size(fit, found):
    row, planned = found.lists.loc["called"], fit.plan_list(6, 9).iloc[0]
    assert row["confirmed"] == found.genes.query("called")["confirmed"].sum()
    assert row[["expected", "lower", "upper"]].tolist() == pytest.approx(
        planned[["expected", "lower", "upper"]].tolist()
    )
    assert f"It confirms {row['confirmed']} " in repr(found) and found.warnings == ()


@pytest.mark.parametrize(("strength", "outcome"), [(0, "fewer"), (0.5, "fewer"), (2, "more")])
def test_a_weaker_or_stronger_study_is_told(fit, strength, outcome):
    found = crossde.confirm(fit, study_like(11, mean=strength * MEAN))
    assert found.lists["outcome"].tolist() == [outcome] * 2 and f"{outcome} than forecast" in found.verdict


def test_the_gene_sets_are_judged_too(fit, found):
    assert found.gene_sets["confirmed"].to_dict() == {"up": True, "down": True, "flat": False, "signed": True}
    assert found.gene_sets.loc["signed", ["direction", "measured"]].tolist() == ["up", 40]
    assert not crossde.confirm(fit, study_like(11, mean=0 * MEAN)).gene_sets["confirmed"].any()


@settings(max_examples=8)
@given(st.integers(0, 1000), st.integers(310, 600))
def test_every_gene_is_judged_or_left_out_whatever_its_place(fit, new, found, seed, count):
    part = crossde.confirm(fit, replace(new, expression=new.expression.sample(count, random_state=seed)), GENES[:50])
    assert sorted([*part.genes.index, *part.left_out.index]) == sorted(GENES) and len(part.genes) == count
    np.testing.assert_allclose(part.genes["estimate"], found.genes["estimate"][part.genes.index])
    assert part.lists.loc["chosen", ["genes", "measured"]].tolist() == [50, part.genes.index.isin(GENES[:50]).sum()]


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_table_of_results_confirms_what_its_samples_do(fit, new, found):
    table = crossde.confirm(fit, {"table": limma_table(new)}, sample_sizes={"table": (6, 9)})
    assert table.genes["confirmed"].equals(found.genes["confirmed"])
    assert table.lists["expected"].tolist() == pytest.approx(found.lists["expected"].tolist())


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_table_of_unknown_size_is_forecast_by_its_precision(fit):
    own = crossde.classical.linear_models([study_like(12, 30, 30)]).set_index("gene")
    deseq2 = pd.DataFrame({"baseMean": 100.0, "log2FoldChange": own["estimate"], "lfcSE": own["se"]})
    found = crossde.confirm(fit, {"table": deseq2})
    assert found.lists.loc["called", "expected"] == pytest.approx(fit.plan_list(30, 30)["expected"].item(), rel=0.02)
    assert any("--sample-sizes table=CASES,CONTROLS" in text for text in found.notices)


def test_swapped_labels_are_named(fit, new):
    with pytest.warns(UserWarning, match="labels of 's10' seem to be swapped.*name 'normal' as --case"):
        assert crossde.confirm(fit, replace(new, is_case=~new.is_case)).lists.loc["called", "confirmed"] < 5
    with pytest.warns(UserWarning, match="'normal' are the run's controls"):
        crossde.confirm(fit, replace(study_like(11, mean=0 * MEAN), case="normal", control="tumour"))
    with pytest.warns(UserWarning, match="swapped.*--flip table"):
        crossde.confirm(fit, {"table": limma_table(new).mul([-1, -1, 1])})
    with pytest.warns(UserWarning, match="swapped.*correct --flip"):
        crossde.confirm(fit, {"table": limma_table(new)}, flip="table")


def test_ids_of_another_kind_are_named_and_another_spelling_is_matched(fit, new, found):
    ensembl = [f"ENSG{number:011}" for number in range(len(GENES))]
    with pytest.raises(crossde.InputError, match=r"only 0 of the run's 600 genes.*Ensembl.*--id-map"):
        crossde.confirm(fit, replace(new, expression=new.expression.set_axis(ensembl)))
    upper = crossde.confirm(fit, replace(new, expression=new.expression.rename(str.upper)))
    assert upper.genes.equals(found.genes) and "another spelling" in upper.notices[0]


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_study_that_is_in_the_run_is_named_in_any_disguise(fit, studies):
    for again in (studies[2], replace(studies[2], name="other"), {"other": limma_table(studies[2])}):
        with pytest.raises(crossde.InputError, match="already in the run, as 's2'"):
            crossde.confirm(fit, again)
    part = replace(studies[2], name="part", expression=studies[2].expression.iloc[:, 1:-1])
    assert "already in the run, in 's2'" in crossde.confirm(fit, part).warnings[0]
    renamed = crossde.Study("part", part.expression.add_prefix("x"), part.is_case.add_prefix("x"))
    assert "already in the run, as 's2'" in crossde.confirm(fit, renamed).warnings[0]


def test_a_panel_is_judged_on_its_genes_and_its_other_rows_are_named(fit, new):
    rows = new.expression.loc[[*fit.genes.index[:5], *GENES[:3]]].set_axis([*fit.genes.index[:5], "Actb", "B2m", "Tbp"])
    found = crossde.confirm(fit, replace(new, expression=rows))
    assert found.lists.loc["called", ["measured", "confirmed"]].tolist() == [5, 5] and found.gene_sets is None
    assert "'Actb', 'B2m', 'Tbp'" in found.notices[0] and "gene sets were not judged" in found.notices[1]
    with pytest.warns(UserWarning, match="swapped.*give −ΔCt"):
        crossde.confirm(fit, replace(new, expression=30 - rows))


def test_the_counts_of_a_panel_that_goes_one_way_must_not_scale_themselves(fit, new):
    rising = fit.genes.query("log_fold_change > 0").index[:20]
    counts, sheet = (2 ** new.expression.loc[rising]).round(), new.is_case.map({True: "tumour", False: "normal"})
    reading = {"samples": sheet.to_frame("tissue"), "label": "tissue", "case": "tumour"}
    with pytest.warns(UserWarning) as caught:
        crossde.confirm(fit, {"panel": counts}, **reading)
        scaled = crossde.confirm(fit, {"panel": counts}, **reading, transform="log2")
    assert sum("most of them go up" in str(one.message) for one in caught) == 1
    assert scaled.warnings == () and scaled.genes["confirmed"].mean() > 0.9


def test_symbols_against_a_run_without_them_need_a_new_fit(fit, new):
    by_number = replace(fit, genes=fit.genes.set_axis([f"ENSG{number:011}" for number in range(len(GENES))]))
    with pytest.raises(crossde.InputError, match=r"the run Ensembl ids.*Fit the run again with --id-map"):
        rows_of_genes(by_number, new, exact=True)


def test_one_study_is_judged_at_a_time(fit, new):
    with pytest.raises(crossde.InputError, match="One study is judged at a time"):
        crossde.confirm(fit, [new, study_like(11)])
    with pytest.raises(crossde.InputError, match="no new study"):
        crossde.confirm(fit, [])
    with pytest.raises(crossde.InputError, match="'label' would do nothing"):
        crossde.confirm(fit, new, label="tissue")


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", ["finished-run-v1", "run-v2", "quick-run-v3"])
def test_a_run_of_an_earlier_release_is_judged_and_knows_its_own_studies(name, tmp_path):
    stored = crossde.load(ROOT / "tests" / "stored" / name)
    own = crossde.read_studies(ROOT / "tests" / "stored" / "studies", "tissue", "tumour")[0]
    with pytest.raises(crossde.InputError, match="already in the run"):
        crossde.confirm(stored, own)
    is_case, samples = np.arange(20) < 10, [f"new{number}" for number in range(20)]
    values = np.outer(3 * np.sign(stored.genes["effect"]), is_case)
    values += np.random.default_rng(0).normal(size=values.shape)
    study = crossde.Study("new", pd.DataFrame(values, stored.genes.index, samples), pd.Series(is_case, samples))
    (found := crossde.confirm(stored, study)).save(tmp_path)
    assert found.lists.loc["called", "confirmed"] == found.lists.loc["called", "genes"] > 0


def test_the_command_writes_a_table_and_a_page_and_leaves_the_run_alone(run, file, found, tmp_path, open_page):
    before = {path: path.read_bytes() for path in run.glob("*.*")}
    result = command("confirm", run, file, *LABELS, "--top", 20, "--out", tmp_path)
    assert result.exit_code == 0 and before == {path: path.read_bytes() for path in run.glob("*.*")}
    assert pd.read_csv(tmp_path / "genes.csv")["confirmed"].tolist() == found.genes["confirmed"].tolist()
    assert json.loads((tmp_path / "summary.json").read_text())["study"] == "s10"
    with open_page(tmp_path / "report.html") as page:
        assert all(line in page.inner_text("#verdict") for line in found.verdict.splitlines())
        assert page.locator("#listed-genes tbody tr").count() == 20
        assert "up\tconfirmed" in page.inner_text("#confirmed-sets")
        assert "Log fold change in the new study" in saved_svg(page, "figure")[1]


def test_without_a_new_study_the_command_gives_the_losses(fit, run):
    lines = [line.split() for line in command("confirm", run).stdout.splitlines()]
    assert all([str(value) for value in row] in lines for row in fit.without_each().to_numpy())
    assert "--label is for a new study" in command("confirm", run, *LABELS).stderr


def test_neither_command_loads_jax(run, file):
    lines = [["plan", str(run)], ["confirm", str(run), str(file), *LABELS]]
    program = f"""import sys; from crossde.cli import app
for line in {lines!r}: app(line, standalone_mode=False)
print("jax" in sys.modules)"""
    output = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True).stdout
    assert "It confirms" in output and output.endswith("False\n")

"""--where, --split, sheets that cover some files, and what a user without labels is told."""

import io

import anndata
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import crossde
from tests.helpers import SHARED, command, needs_shared

GENES = [f"gene{number}" for number in range(30)]


def experiment(prefix, lines=("HeLa", "MCF7"), times=("6h", "24h")):
    rows = [(line, time, group) for line in lines for time in times for group in ("drug", "none") for _ in range(2)]
    sheet = pd.DataFrame(rows, [f"{prefix}{number}" for number in range(len(rows))], ["line", "time", "group"])
    values = np.random.default_rng(0).normal(8, 1, (len(GENES), len(sheet)))
    return pd.DataFrame(values, GENES, sheet.index), sheet.rename_axis("sample")


@pytest.fixture
def folder(tmp_path):
    sheets = []
    for name, lines in (("north", ("HeLa", "MCF7")), ("south", ("MCF7", "A549"))):
        values, sheet = experiment(name, lines)
        values.to_csv(tmp_path / f"{name}.csv", index_label="gene")
        sheets.append(sheet)
    pd.concat(sheets).to_csv(tmp_path / "samples.csv")
    return tmp_path


def sizes(folder, **options):
    return {study.name: len(study.is_case) for study in crossde.read_studies(folder, "group", "drug", **options)}


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"where": "time=24H"}, {"north": 8, "south": 8}),
        ({"where": {"time": "24h", "line": "MCF7"}}, {"north": 4, "south": 4}),
        ({"where": ["line=HeLa", "line=A549"]}, {"north": 8, "south": 8}),
        ({"where": ["line=HeLa", "south=line=MCF7", "south=time=6h"]}, {"north": 8, "south": 4}),
        ({"where": {"north": {"time": "6h"}}}, {"north": 8, "south": 16}),
        ({"split": "line"}, {"HeLa": 8, "north_MCF7": 8, "A549": 8, "south_MCF7": 8}),
        ({"split": {"north": "line"}, "where": "HeLa=time=6h"}, {"HeLa": 4, "MCF7": 8, "south": 16}),
        ({"split": "north=time", "where": "line=MCF7"}, {"24h": 4, "6h": 4, "south": 8}),
    ],
)
def test_the_chosen_samples_become_the_studies(folder, options, expected):
    assert sizes(folder, **options) == expected


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"where": "time"}, "names no value"),
        ({"where": "tmie=6h"}, "no study has a column 'tmie'.*'time'"),
        ({"where": "nroth=time=6h"}, "no study has a column 'nroth'.*'north'"),
        ({"where": "line=HeLa"}, "no sample of study 'south' has line = 'HeLa'.*'MCF7'"),
        ({"split": "north=cohort"}, "study 'north' has no values in a column 'cohort'"),
        ({"split": "group"}, "no value of 'group' in study 'north' has two samples in each"),
    ],
)
def test_an_option_that_chooses_nothing_is_refused(folder, options, message):
    with pytest.raises(crossde.InputError, match=message):
        sizes(folder, **options)


@given(st.permutations(range(16)), st.sampled_from(["6h", "24h"]))
def test_a_part_is_what_reading_its_samples_alone_gives(order, time):
    values, sheet = experiment("s")
    counts = (2**values).round()
    parts = crossde.read_studies(
        {"all": counts.iloc[:, order]}, "group", "drug", samples=sheet, where={"time": time}, split="line"
    )
    for part in parts:
        own = sheet.index[(sheet["line"] == part.name) & (sheet["time"] == time)]
        (alone,) = crossde.read_studies({"own": counts[own]}, "group", "drug", samples=sheet)
        pd.testing.assert_frame_equal(part.expression[own], alone.expression)
    assert [part.name for part in parts] == ["HeLa", "MCF7"]


def test_what_a_split_leaves_out_is_named():
    values, sheet = experiment("s", ("HeLa", "MCF7", "rare"), ["6h"])
    sheet.loc["s11", "line"] = ""
    first, _ = crossde.read_studies({"all": values}, "group", "drug", samples=sheet, split="line")
    assert "Left out line 'rare'" in " ".join(first.notices) and "without a line: 's11'" in " ".join(first.notices)


def test_cells_are_summed_within_each_cell_type():
    generator = np.random.default_rng(0)
    obs = pd.DataFrame({"donor": np.arange(360) % 6, "type": np.where(np.arange(360) < 120, "B", "T")})
    obs = obs.assign(group=np.where(obs["donor"] < 3, "drug", "none"), donor="d" + obs["donor"].astype(str))
    obs.index = ["".join(generator.choice(list("ACGT"), 16)) + "-1" for _ in obs.index]
    cells = anndata.AnnData(generator.poisson(3, (360, 30)), obs, pd.DataFrame(index=GENES))
    studies = crossde.read_studies({"pbmc": cells}, "group", "drug", unit="donor", split="type")
    (only_b,) = crossde.read_studies({"pbmc": cells}, "group", "drug", unit="donor", where="type=B")
    depths = {study.name: study._history.depths.sum() for study in studies}
    assert depths == {"B": cells.X[:120].sum(), "T": cells.X[120:].sum()}
    assert len(only_b.is_case) == 6 and only_b._history.depths.sum() == depths["B"]


@pytest.mark.parametrize("own_label", ["group", "treatment"])
def test_a_sheet_need_cover_only_the_files_that_lack_labels(folder, own_label):
    for name in ("east", "west"):
        values, sheet = experiment(name)
        sheet = sheet.rename(columns={"group": own_label})
        if name == "east":
            anndata.AnnData(values.T, sheet).write_h5ad(folder / "east.h5ad")
        else:
            values.to_csv(folder / "west.csv", index_label="gene")
            sheet.to_csv(folder / "west.samples.csv")
    studies = crossde.read_studies(folder, ["group", own_label], "drug", samples=folder / "samples.csv")
    assert {study.name: int(study.is_case.sum()) for study in studies} == dict.fromkeys(
        ["east", "north", "south", "west"], 8
    )


def test_check_shows_the_labels_and_then_a_sheet_that_works(folder):
    assert "  group: drug (8), none (8)" in command("check", folder).stderr
    assert "  north: drug (8), none (8)" in command("check", folder, "--label", "group").stderr
    known = pd.read_csv(folder / "samples.csv", index_col="sample")
    (folder / "samples.csv").unlink()
    refused = command("check", folder)
    sheet = pd.read_csv(io.StringIO(refused.stderr[refused.stderr.index("study,sample,group") :]))
    assert refused.exit_code == 2 and list(sheet["sample"]) == list(known.index)
    sheet.assign(group=known["group"].to_numpy()).to_csv(folder / "samples.csv", index=False)
    assert command("check", folder, "--label", "group", "--case", "drug").exit_code == 0


def hypoxia_sheet():
    """For the three published files that have no labels of their own."""
    rows = []
    for path in sorted((SHARED / "data" / "hypoxia_published").glob("*counts*")):
        for sample in pd.read_csv(path, sep=None, engine="python", nrows=1, index_col=0):
            line = next((line for line in ("SW", "PC3", "LNCAP") if line in sample), "ileum")
            is_used = line in ("PC3", "LNCAP") or "sgCTRL" in sample or "_D1_" in sample
            oxygen = "hypoxia" if "Hyp" in sample or sample.startswith("H_") else "normoxia"
            rows.append((sample, oxygen * is_used, line))
    return pd.DataFrame(rows, columns=["sample", "oxygen", "cells"])


@needs_shared
@pytest.mark.slow
def test_the_published_hypoxia_files_give_the_five_studies_in_one_command(tmp_path):
    hypoxia_sheet().to_csv(tmp_path / "samples.csv", index=False)
    options = "--label oxygen --case hypoxia --case 0.5% --split cells --where treatment=DMSO --pair experiment --quick"
    files = [
        "--samples",
        tmp_path / "samples.csv",
        "--id-map",
        SHARED / "data/ids/hgnc.tsv.gz",
        "--out",
        tmp_path / "run",
    ]
    assert command("fit", SHARED / "data" / "hypoxia_published", *files, *options.split()).exit_code == 0
    fit = crossde.load(tmp_path / "run")
    assert sorted(zip(fit.studies["cases"], fit.studies["controls"], strict=True)) == [(2, 2)] * 3 + [(4, 4)] * 2
    assert (fit.genes["studies"] == 5).sum() > 9000 and fit.genes["replicable"][["NDRG1", "STC1"]].all()

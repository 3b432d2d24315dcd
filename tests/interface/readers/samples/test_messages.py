import pytest

import crossde
from crossde import InputError
from tests.interface.readers.helpers import said
from tests.interface.readers.samples.helpers import invented, read

LOGS, SHEET = invented(30)


def test_a_folder_without_a_study_says_what_each_file_was_taken_for(tmp_path):
    SHEET.to_csv(tmp_path / "meta.csv", index=False)
    SHEET.to_csv(tmp_path / "north.samples.csv", index=False)
    (tmp_path / "genes.csv").write_text("gene,title\nA,first\nB,second\n")
    (tmp_path / "raw").mkdir()
    for name in ("notes.pdf", "raw/a.CEL.gz", "plate.adat"):
        (tmp_path / name).write_bytes(b"^HEADER\n")
    with pytest.raises(InputError, match="holds no expression file") as refusal:
        read(tmp_path)
    for line in (
        "'meta.csv': taken for a sample sheet, since",
        "'north.samples.csv': taken for a sample sheet, by its name",
        "'genes.csv': taken for annotation",
        "'notes.pdf': no table by its name",
        "'raw': a raw Affymetrix array",
        "'plate.adat': SomaScan's format",
    ):
        assert line in str(refusal.value)
    with pytest.raises(InputError, match=r"plate.adat is SomaScan's format.*SomaDataIO"):
        read(tmp_path / "plate.adat", SHEET)
    LOGS.to_csv(tmp_path / "north.csv")
    assert "skipped 'plate.adat': SomaScan's" in said(read(tmp_path))


def test_a_value_of_where_need_be_in_one_study_only(tmp_path):
    for name, time in (("north", "24h"), ("south", "1 day")):
        LOGS.to_csv(tmp_path / f"{name}.csv")
        SHEET.assign(time=time).to_csv(tmp_path / f"{name}.samples.csv", index=False)
    both = ["time=24H", "time=1 day"]
    assert "matches no" not in said(crossde.read_studies(tmp_path, "group", "sick", where=both)[0])
    north, _ = crossde.read_studies(tmp_path, "group", "sick", where=[*both, "time=2 days"])
    assert "time=2 days matches no sample of any study. The values of time are '24h', '1 day'" in said(north)


@pytest.mark.parametrize("form", ["Library name: {}", "liver, replicate [{}]", "ftp://host/GSM1_{}.txt.gz"])
def test_samples_are_found_within_a_sheets_text(form):
    sheet = SHEET.assign(sample=SHEET["sample"].map(form.format))[::-1].reset_index(drop=True)
    study = read(LOGS, sheet)
    assert study.is_case[list(LOGS)].tolist() == [False] * 4 + [True] * 4 and "within the column" in said(study)


def test_text_that_names_two_samples_matches_none():
    text = [f"{one}, paired with {other}" for one, other in zip(LOGS, LOGS.columns[::-1], strict=True)]
    with pytest.raises(InputError, match="No sample of"):
        read(LOGS, SHEET.assign(sample=text))


@pytest.mark.parametrize("form", ["{}_{}", "X{}_{}", "{}_{}.AVG_Beta"])
def test_samples_are_named_by_two_columns(form):
    sheet = SHEET.assign(slide=["2001", "2002"] * 4, place=[f"R0{number // 2}C01" for number in range(8)])
    study = read(LOGS.set_axis(list(map(form.format, sheet["slide"], sheet["place"])), axis=1), sheet[::-1])
    assert study.is_case.tolist() == [False] * 4 + [True] * 4

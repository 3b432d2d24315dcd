"""The real collections of studies, read as a user would read them."""

from functools import cache
from pathlib import Path

import pandas as pd

import crossde
from crossde.studies.study import AnyStudy

_LABELS = {
    "bladder": ("stage", "invasive"),
    "colorectal": ("group", "tumour"),
    "glioma": ("group", "GBM"),
    "tuberculosis": ("group", "case"),
    "psoriasis_tables": (None, None),
    "obesity_tables": (None, None),
}
_WITH_SEX = ("GSE11237", "GSE16125", "GSE2630", "GSE4045", "TCGA_READ")
_WITH_SPREAD = ("GSE11237", "GSE12225", "GSE16125", "GSE24549", "GSE24550", "TCGA_READ")
ODD_GLIOMAS = ("paugh", "yamanaka")  # these hardly agree with the other five


@cache
def read(data: Path, name: str) -> list[AnyStudy]:
    if name == "hypoxia":
        tables, sheet = hypoxia_by_symbol(data)
        return crossde.read_studies(tables, "oxygen", "hypoxia", samples=sheet, pair={"fibroblast": "experiment"})
    if name in ("sex", "spread"):
        studies, case = (_WITH_SEX, "m") if name == "sex" else (_WITH_SPREAD, "III-IV")
        return crossde.read_studies([data / "colorectal_arrays" / f"{one}.csv.gz" for one in studies], name, case)
    if name == "ageing_muscle":
        return crossde.read_studies(sorted((data / "ageing").glob("*_muscle.csv.gz")), "group", "case")
    if name == "exercise":  # tables that do not share their people
        sheet = pd.read_csv(data / "study_sheets" / "exercise.csv").query("one_per_cohort == 'yes'")
        return crossde.read_studies([data / name / f"{study}.csv.gz" for study in sheet["study"]])
    sheet = data / name / "samples.csv"
    return crossde.read_studies(data / name, *_LABELS[name], samples=sheet if sheet.exists() else None)


def hypoxia_by_symbol(data: Path) -> tuple[dict[str, pd.DataFrame], pd.DataFrame]:
    """The counts and one sample sheet. The files have symbols, Ensembl ids and Entrez ids."""
    known = pd.read_csv(data / "ids" / "hgnc.tsv.gz", sep="\t", dtype=str)
    symbols = pd.concat([known["symbol"].set_axis(known[kind]) for kind in ("symbol", "entrez_id", "ensembl_gene_id")])
    symbols = symbols[~symbols.index.duplicated(keep=False)]
    tables, sheets = {}, []
    for path in sorted((data / "hypoxia").glob("*.csv.gz")):
        name, counts = path.name.removesuffix(".csv.gz"), pd.read_csv(path, dtype={"gene": str}).set_index("gene")
        tables[name] = counts.groupby(counts.index.map(symbols)).sum()
        sheets.append(pd.read_csv(path.with_name(f"{name}.samples.csv"), index_col="sample"))
    return tables, pd.concat(sheets)

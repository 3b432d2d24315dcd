"""Names that give away single cells, and the columns that hold the donors."""

import re
from collections.abc import Collection

import pandas as pd

from crossde.errors import InputError
from crossde.readers.cells import bare

NO_UNIT = "none"  # as the value of --unit: every sample is independent
_BARCODE = re.compile(r"[ACGT]{12,}")
_LEAST_CELLS = 50  # a few bulk libraries can be named by their index sequences
_UNIT = re.compile(
    r"(\w*(donor|patient|subject|individual|participant|volunteer)|ind|indiv|person|animal|mouse|rat|biopsy|specimen"
    r"|biosample|bio(logical)?rep(licate)?)(id|ids|no|nr|number|name|code|inferred)?"
)
_LIBRARY = re.compile(r"sample(id|name)?|origident|library(id)?|rep(licate)?")


def is_unit_name(column: str) -> bool:
    return bool(_UNIT.fullmatch(bare(column)))


def are_barcodes(ids: Collection[str]) -> bool:
    return len(ids) >= _LEAST_CELLS and sum(bool(_BARCODE.search(str(one))) for one in ids) > 0.9 * len(ids)


def cells_need_unit(origin: str, annotations: pd.DataFrame, cells: int) -> InputError:
    shared = [str(name) for name, column in annotations.items() if 1 < column.nunique() <= cells / 2]
    likely = [*filter(is_unit_name, shared), *(name for name in shared if _LIBRARY.fullmatch(bare(name)))]
    option = f"--unit {likely[0]}, if that column names the donors" if likely else "--unit COLUMN, naming the donors"
    return InputError(
        f"{origin} seems to hold {cells:,} single cells. Cells of one donor are not independent, and taking them as "
        f"samples calls genes that do not differ. Sum them for each donor with {option}. The columns that group the "
        f"cells are: {', '.join(map(repr, shared[:12])) or 'none, so add one'}. If these are no cells, add "
        f"--unit {NO_UNIT}."
    )

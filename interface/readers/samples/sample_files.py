"""Which of a pipeline's files hold the samples' counts, and what their names say about the samples."""

import os
import re
from collections.abc import Sequence
from pathlib import Path

from crossde.readers.sources import table_name

LEAST_FILES = 4
_PACKING = r"(\.(txt|tsv))?(\.(gz|bz2|xz))?"
# Where every sample has several of these, the first is read.
_ENDINGS = (
    r"quant\.genes\.sf",
    r"quant\.sf",
    r"abundance\.tsv",
    r"ReadsPerGene\.out\.tab",
    r"(rna_seq\.)?(augmented_)?star_gene_counts\.tsv",
    r"htseq[._]counts",
    r"genes\.results",
    r"isoforms\.results",
)
_COUNTS = [re.compile(rf"[._-]?{ending}{_PACKING}$", re.IGNORECASE) for ending in _ENDINGS]
_OTHER_COUNTS = re.compile(r".*\.(sf|counts?|results|out|htseq)(\.gz)?", re.IGNORECASE)
_BY_PRODUCT = re.compile(
    rf"(.*(Log(\.final|\.progress|\.std)?\.out|SJ\.out\.tab|\.log|\.summary|\.FPKM(-UQ)?)|MANIFEST|annotations){_PACKING}"
)


def of_known_pipeline(files: Sequence[Path]) -> list[Path]:
    """The files of the kind that most samples have, or none if they are too few for a study."""
    found = max(([file for file in files if ending.search(file.name)] for ending in _COUNTS), key=len)
    return found if len(found) >= LEAST_FILES else []


def has_ending_of_counts(file: Path) -> bool:
    return bool(_OTHER_COUNTS.fullmatch(file.name))


def is_by_product(file: Path) -> bool:
    return bool(_BY_PRODUCT.fullmatch(file.name))


def namings(files: Sequence[Path]) -> list[list[str]]:
    """Each way to name the samples that tells them apart, the likeliest first."""
    folders = _less_shared_ending(
        [file.parent.relative_to(os.path.commonpath(files)).as_posix() for file in files], "/"
    )
    stems = _less_shared_ending([table_name(file) for file in files], ".")
    prefixes = [
        next((file.name[: found.start()] for ending in _COUNTS if (found := ending.search(file.name))), stem)
        for file, stem in zip(files, stems, strict=True)
    ]
    ways = [prefixes, _less_shared_ending(folders, "."), folders, stems, [file.name for file in files]]
    return [names for names in ways if all(names) and len(set(names)) == len(files)] or [prefixes]


def _less_shared_ending(names: list[str], joint: str) -> list[str]:
    while all(joint in name for name in names) and len({name.rpartition(joint)[2] for name in names}) == 1:
        names = [name.rpartition(joint)[0] for name in names]
    return names

"""What a name says that a column holds, or that samples are cells. Patterns are for names in ``bare`` form."""

import re
from collections.abc import Collection

import pandas as pd

from crossde.errors import InputError
from crossde.readers.cells import bare

ID = re.compile(
    r"(gene|probe(set)?|feature|protein|sample|ensembl(gene)?|patient|subject)?(id|name)?|idref|(gene)?symbol"
)
OTHER_ID = re.compile(
    r"(majority)?proteinids|protein(group|accession)s?|genes|genenames|(transcript|target|tracking|uniprot)(id)?"
    r"|accession|(hgnc|mgi|hugo)symbol|externalgenename|(entrez|ncbi)(gene)?(id)?"
)
SYMBOL = re.compile(r"(gene|hgnc|mgi|hugo)?symbols?|(external)?genenames?|genes?|identifier")
ROW_NUMBER = re.compile(r"|unnamed\d+|x|index|row|no")
POSITION = re.compile(r"(gene|effective)?length|(gene)?(start|end|stop)(position)?|strand|gweight|gorder")
DESCRIPTION = re.compile(r"chr(om(osome)?)?(name)?|description|genetitle|notes?|comments?")
# Annotations that can hold numbers, and would otherwise pass for samples.
ANNOTATION = re.compile(rf"(entrez|ncbi)(gene)?(id)?|geneid|controltype|{POSITION.pattern}|{DESCRIPTION.pattern}")
# Numbers that scanners, search engines and authors put beside the samples.
STATISTIC = re.compile(
    r".*(detection(p(val(ue)?)?)?|beadstd(err|ev)|avgnbeads|narrays|arraystdev|m(in|ax)signal|abscall)\d*"
    r"|detectionp.*|(peptide|uniquepeptide|razoruniquepeptide|msmscount|sequencecoverage|identificationtype).*"
    r"|score|basemean|aveexpr|log2?(fc|foldchange)|lfcse|[pq]val(ue)?|padj|adjpval|fdr"
)
_GENE = re.compile(
    r"(pg)?(gene|protein|feature|transcript|target|probe(set)?|assay|analyte|metabolite|uniprot|olink|mirna)s?"
    r"(id|name|group|accession|symbol)?s?|(ensembl|entrez)(gene)?(id)?"
)
# Where a table has several quantities for each sample, the first of these is the one to analyse.
QUANTITIES = tuple(
    re.compile(pattern)
    for pattern in (
        r"(max)?lfq",
        r"reporterintensitycorrected",
        r"avgsignal",
        r"(raw|expected|read)counts?|^counts?$",
        r"^intensity$|signal|abundance|quantity|log2",
    )
)
NO_UNIT = "none"  # as the value of --unit: every sample is independent
_BARCODE = re.compile(r"[ACGT]{12,}")
LEAST_CELLS = 50  # a few bulk libraries can be named by their index sequences
_UNIT = re.compile(
    r"(\w*(donor|patient|subject|individual|participant|volunteer)|ind|indiv|person|animal|mouse|rat|biopsy|specimen"
    r"|biosample|bio(logical)?rep(licate)?)(id|ids|no|nr|number|name|code|inferred)?"
)
_LIBRARY = re.compile(r"sample(id|name)?|origident|library(id)?|rep(licate)?")


def gene_likeness(name: str) -> int:
    """2 if the name is that of a column of symbols, 1 if of other ids of genes, and otherwise 0."""
    return 2 if SYMBOL.fullmatch(name.removeprefix("pg")) or name == "assay" else int(bool(_GENE.fullmatch(name)))


def is_unit_name(column: str) -> bool:
    return bool(_UNIT.fullmatch(bare(column)))


def is_library_name(column: str) -> bool:
    return bool(_LIBRARY.fullmatch(bare(column)))


def are_barcodes(ids: Collection[str]) -> bool:
    return len(ids) >= LEAST_CELLS and sum(bool(_BARCODE.search(str(one))) for one in ids) > 0.9 * len(ids)


def cells_need_unit(origin: str, annotations: pd.DataFrame, cells: int) -> InputError:
    shared = [str(name) for name, column in annotations.items() if 1 < column.nunique() <= cells / 2]
    likely = [*filter(is_unit_name, shared), *filter(is_library_name, shared)]
    option = f"--unit {likely[0]}, if that column names the donors" if likely else "--unit COLUMN, naming the donors"
    return InputError(
        f"{origin} seems to hold {cells:,} single cells. Cells of one donor are not independent, and taking them as "
        f"samples calls genes that do not differ. Sum them for each donor with {option}. The columns that group the "
        f"cells are: {', '.join(map(repr, shared[:12])) or 'none, so add one'}. If these are no cells, add "
        f"--unit {NO_UNIT}."
    )

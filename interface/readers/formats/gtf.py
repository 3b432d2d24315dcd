"""The genes and transcripts of a genome annotation, in GTF or GFF3."""

import re
from urllib.parse import unquote

import pandas as pd

from crossde.errors import InputError
from crossde.readers.files import Text

_FEATURE = re.compile(rb"^[^\t\n#]+\t[^\t\n]*\t[^\t\n]+\t\d+\t\d+\t[^\t\n]+\t[-+.?]\t[012.]\t", re.MULTILINE)
_KEYS = "gene_id|transcript_id|gene_name|gene_symbol|gene|Name|ID|Parent"
_ATTRIBUTE = re.compile(rf'(?:^|;) *({_KEYS})[ =]"?([^";\r\n]*)')
_ENTREZ = re.compile(r"GeneID:(\d+)")
_PARTS = ("CDS", "UTR", "codon", "Selenocysteine")  # these repeat what their transcript says


def is_gtf(start: bytes) -> bool:
    return start.startswith(b"##gff-version") or bool(_FEATURE.search(start))


def read_gtf(text: Text) -> pd.DataFrame:
    """A row for each gene and transcript, under the names that BioMart gives these columns."""
    rows: dict[tuple[str, str], str] = {}
    symbols: dict[str, str] = {}
    for number, line in enumerate(text.lines(), start=1):
        if line.startswith("##FASTA"):
            break
        if line.startswith("#") or not line.strip():
            continue
        cells = line.split("\t", 8)
        if len(cells) < 9:
            raise InputError(f"{text.path}, line {number}: a GTF has 9 cells on a line. Copy or download it again.")
        if cells[2].endswith(_PARTS):
            continue
        found = dict(_ATTRIBUTE.findall(cells[8]))
        is_gene = cells[2].endswith("gene")
        # Ensembl's GFF3 names a transcript's gene only as its parent.
        gene = found.get("gene_id") or re.sub(r"^gene[:-]", "", found.get("ID" if is_gene else "Parent", ""))
        transcript = found.get("transcript_id", "")
        if not gene or not (is_gene or transcript or "gene_id" in found) or (gene, transcript) in rows:
            continue
        rows[gene, transcript] = entrez[1] if (entrez := _ENTREZ.search(cells[8])) else ""
        if symbol := next(filter(None, map(found.get, ["gene_name", "gene_symbol", "gene", "Name" * is_gene])), None):
            symbols.setdefault(gene, unquote(symbol))
    return pd.DataFrame(
        [(gene, transcript, entrez, symbols.get(gene, "")) for (gene, transcript), entrez in rows.items()],
        columns=["Gene stable ID", "Transcript stable ID", "NCBI gene ID", "Gene name"],
        dtype=object,
    )

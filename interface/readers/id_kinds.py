"""What a gene id says about itself: its kind, and its version."""

import re
from collections import Counter

import pandas as pd

SYMBOLS = "symbols"
# In other ids, such as the clone-based AC012345.1, the suffix tells genes apart.
_VERSIONED = re.compile(r"(ENS[A-Z]*\d{6,}|[NXYW][MRP]_\d+|uc\d{3}[a-z]{3})\.\d+(_\d+)?", re.IGNORECASE)
_KINDS = {
    "Ensembl ids": r"ENS[A-Z]*\d{3}.*",
    "numbers, such as Entrez ids": r"\d+(\.0)?",
    "probes": r".*_(at|st)|ILMN_\d+|A_\d+_P\d+|cg\d{8}",
    "RefSeq ids": r"[NX][MRP]_\d+.*",
    "HGNC or MGI ids": r"(HGNC|MGI):\d+",
    "UniProt accessions": r"([OPQ]\d[A-Z\d]{3}\d|[A-NR-Z]\d([A-Z][A-Z\d]{2}\d){1,2})([-;].*)?",
    SYMBOLS: r".*",
}
# As Ensembl, RefSeq, UCSC, FlyBase, TAIR, StringTie and Trinity name them.
_TRANSCRIPT = re.compile(
    r"ENS[A-Z]*T\d{6}|[NX][MR]_\d|uc\d{3}[a-z]{3}|FBtr\d|AT[1-5CM]G\d{5}\.\d|M?STRG\.\d+\.\d|TRINITY_.*_i\d"
)


def without_version(gene: str) -> str:
    return found[1] if "." in gene and (found := _VERSIONED.fullmatch(gene)) else gene


def kind_of(genes: pd.Index) -> str:
    """The commonest kind among these ids, in words."""
    judged = _judged(genes)
    kinds = Counter(
        next(kind for kind, pattern in _KINDS.items() if re.fullmatch(pattern, gene, re.S)) for gene in judged
    )
    kind = kinds.most_common(1)[0][0] if kinds else "no ids"
    if kind == "Ensembl ids":
        prefixes = Counter(re.split(r"\d", gene)[0] for gene in judged)
        return f"{kind} in {prefixes.most_common(1)[0][0]}"
    return kind


def are_transcripts(ids: pd.Index) -> bool:
    judged = _judged(ids)
    return 2 * sum(bool(_TRANSCRIPT.match(one)) for one in judged) > len(judged)


def _judged(ids: pd.Index) -> pd.Index:
    return ids[:: max(1, len(ids) // 200)]

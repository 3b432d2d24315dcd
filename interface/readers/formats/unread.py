"""Formats that are known by their ending but not read, and the way from each to a table."""

from pathlib import Path

TEXT_STARTS = (b"<Header>", b"^HEADER", b"!Checksum", b"%%Matrix", b"[CEL]", b"ATF", b"@", b"<?xml")
_EXPORT = "Export one table of genes and samples from"
_KINDS = {
    "rcc": ("NanoString's counts of one sample", f"{_EXPORT} nSolver, as CSV"),
    "adat": ("SomaScan's format", f"{_EXPORT} the R package SomaDataIO, as CSV"),
    "cel": ("a raw Affymetrix array", "Summarise the arrays first, as with RMA, or give GEO's series matrix"),
    "idat gpr": ("a scanner's raw intensities", "Normalise the arrays first, or give GEO's series matrix"),
    "fastq fq bam sam cram": ("sequencing reads", "Count them first, as with salmon or featureCounts"),
    "mzml mzxml wiff": ("mass spectra", f"{_EXPORT} a search engine, such as MaxQuant or DIA-NN"),
    "mtx h5 loom h5seurat h5mu zarr": ("a matrix of single cells", "Save it as AnnData, .h5ad, with the donors in obs"),
    "sav dta sas7bdat ods numbers mat qs fst": ("another program's table", "Save it as CSV"),
    "pkl pickle": ("a Python pickle, which could run code", "Save it as CSV or Parquet"),
}
_BY_ENDING = {f".{ending}": kind for endings, kind in _KINDS.items() for ending in endings.split()}


def unread_format(path: Path) -> str | None:
    """What such a file is and what to do with it, without a full stop."""
    kind = _BY_ENDING.get(Path(path.name.lower().removesuffix(".gz")).suffix)
    return kind and f"{kind[0]}, which crossde does not read. {kind[1]}"

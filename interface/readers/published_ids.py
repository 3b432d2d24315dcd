"""The tables of gene ids that ``--id-map human`` and ``--id-map mouse`` download."""

import hashlib
import os
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path

from crossde.errors import InputError
from crossde.readers.id_tables import IdTable, read_id_tables
from crossde.readers.options import ReadOptions
from crossde.readers.sources import Source, is_path

ADDRESSES = {
    "human": "https://storage.googleapis.com/public-download-files/hgnc/tsv/tsv/hgnc_complete_set.txt",
    "mouse": "https://ftp.ncbi.nlm.nih.gov/gene/DATA/GENE_INFO/Mammalia/Mus_musculus.gene_info.gz",
}


def species_named(source: Source) -> str | None:
    """A file that happens to bear the name of a species goes first."""
    is_species = is_path(source) and str(source).lower() in ADDRESSES and not Path(source).is_file()
    return str(source).lower() if is_species else None


def published_tables(species: str) -> tuple[list[IdTable], str]:
    """The tables, and a notice that says which edition they are. The cached one serves until it is deleted."""
    from crossde.readers.downloads import cached_copy  # requests is slow to import, and rarely needed

    address = os.environ.get(f"CROSSDE_{species.upper()}_IDS") or ADDRESSES[species]
    name = f"{species}-ids-{hashlib.sha256(address.encode()).hexdigest()[:8]}.txt"
    path = cached_copy(address, None, name, then="give its path to --id-map")
    try:
        tables = read_id_tables(path, ReadOptions())
    except InputError as error:
        path.unlink()  # a proxy's error page must not stay in the cache
        raise InputError(
            f"What {address} sent is no table of gene ids, and was deleted. Try again, or get the table by hand and "
            f"give its path to --id-map. The fault was: {error}"
        ) from None
    day = datetime.fromtimestamp(path.stat().st_mtime, UTC).date()
    notice = (
        f"The id map {species!r} is {address}, as downloaded on {day}, with the SHA-256 "
        f"{hashlib.sha256(path.read_bytes()).hexdigest()}. Delete {path} to get a newer one."
    )
    return [replace(table, origin=f"the id map {species!r}") for table in tables], notice

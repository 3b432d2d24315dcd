"""The public data that the method papers use, as named tables.

A file is taken from the folder ``CROSSDE_DATA``, or from any folder inside it. Otherwise it is downloaded once from
a pinned commit, into ``CROSSDE_CACHE`` or the user's cache folder. Either way its checksum is verified.
With ``CROSSDE_OFFLINE`` set, nothing is downloaded.
"""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
import pooch

from crossde.errors import InputError
from crossde.readers.downloads import cached_copy
from crossde.readers.files import File
from crossde.readers.formats.r_objects import RValue, parse
from crossde.studies.reading import read_studies
from crossde.studies.study import Study

__all__ = ["Labelled", "dti", "garber", "hiv", "khan2001", "singh2002"]

_HOST = "https://raw.githubusercontent.com"
_SDA = "cran/sda/e63199d889983ff06c3474cf1c09189a2f7d80d7/data"
# Each file's folder on the host, and its SHA-256.
_FILES = {
    "khan2001.rda": (_SDA, "58375ac1d95f1cd7c1138f22bf5bb03c8c8e1ecd849cebdf28e816266974acc5"),
    "singh2002.rda": (_SDA, "b9d09321644e79973bb0e0fbac519c55f5eca1356d1fa2c68d9e2116a48912e2"),
    "hivdata.rda": (
        "cran/locfdr/e352dc53120198b595859854f19d4b069b62ac71/data",
        "5bf0afd75b865a02712be2a78409180997bb9cbd28d84d8b00e745b649bcacda",
    ),
    "dti.csv": (
        "statOmics/HDA2020/acaeeadf2561742616c502a5d7a37066d6d92ed7",
        "51a57bf447e742608ee4be30b4d0022cb812d2e9f569b0f058897d9f61fcec7b",
    ),
    "expressionSetList.RData": (
        "bioc/XDE/ef93912ae269f0957ff406106b7fa99db4f52c8d/data",
        "de30cf026434eecf28338d74b166b7ebb50214fdd83063a3d44a538c6d1dda39",
    ),
}


class Labelled(NamedTuple):
    """Samples and their classes, which unpack as ``X, y``.

    Parameters
    ----------
    X : DataFrame, samples × genes
        The expression values.
    y : Series
        The class of each sample.
    """

    X: pd.DataFrame
    y: pd.Series


def khan2001(*, srbct_only: bool = False) -> Labelled:
    """Childhood tumours (Khan et al. 2001). From R's sda, GPL ≥ 3.

    Parameters
    ----------
    srbct_only : bool
        Drop the five samples that are no small round blue cell tumours. The first 63 are then the paper's training
        set, and the last 20 its test set.

    Returns
    -------
    Labelled
        88 samples × 2,308 genes, and each diagnosis. Genes are named by clone id, or "unnamed", and a repeat gets the
        suffix .1, .2 and so on.
    """
    values, labels = _labelled_matrix("khan2001.rda")
    clones = pd.Series([clone.strip() or "unnamed" for clone in values.columns])
    copy = clones.groupby(clones).cumcount()
    X, y = _named(values, labels, values.index, clones.where(copy == 0, clones + "." + copy.astype(str)))
    return Labelled(X[y != "non-SRBCT"], y[y != "non-SRBCT"]) if srbct_only else Labelled(X, y)


def singh2002() -> Labelled:
    """Prostate cancer (Singh et al. 2002), as Efron used it. From R's sda, GPL ≥ 3.

    Returns
    -------
    Labelled
        102 samples × 6,033 genes, labelled "cancer" or "healthy". The source has no names, so they are sample1, gene1
        and so on.
    """
    values, labels = _labelled_matrix("singh2002.rda")
    samples, genes = (
        [f"{kind}{i + 1}" for i in range(n)] for kind, n in zip(("sample", "gene"), values.shape, strict=True)
    )
    return _named(values, labels, samples, genes)


def dti() -> pd.DataFrame:
    """A brain scan of dyslexic and other children (Schwartzman et al. 2005).

    Returns
    -------
    DataFrame
        A row for each of 15,443 voxels: ``coord.x``, ``coord.y``, ``coord.z`` and ``z.value``.
    """
    return pd.read_csv(_path("dti.csv"), float_precision="round_trip")


def hiv() -> pd.DataFrame:
    """An HIV study (van 't Wout et al. 2003). From R's locfdr, GPL-2.

    Returns
    -------
    DataFrame
        A row for each of 7,680 genes, with its ``z``.
    """
    return pd.DataFrame({"z": _r_object("hivdata.rda").vector()}).rename_axis("gene")


def garber() -> list[Study]:
    """XDE's example (Garber et al. 2001). From R's XDE, LGPL-2.

    Returns
    -------
    list of Study
        500 genes in three small sets of lung tumours. The cases are squamous, and the controls adenocarcinomas.
    """
    studies = read_studies(_path("expressionSetList.RData"), "adenoVsquamous", 1)
    # The only notices name an annotation column of the file, which a caller of this function never chose.
    return [replace(study, case="squamous", control="adeno", notices=()) for study in studies]


def _labelled_matrix(name: str) -> tuple[pd.DataFrame, Any]:
    members = dict(_r_object(name).members())
    return members["x"].matrix(), members["y"].vector()


def _named(values: pd.DataFrame, labels: Any, samples: Any, genes: Any) -> Labelled:
    index = pd.Index(samples, name="sample")
    X = pd.DataFrame(values.to_numpy(), index, pd.Index(genes, name="gene"))
    return Labelled(X, pd.Series(list(labels), index, name="diagnosis"))


def _r_object(name: str) -> RValue:
    return parse(File.at(_path(name)))[Path(name).stem]


def _path(name: str) -> Path:
    origin, checksum = _FILES[name]
    if folder := os.environ.get("CROSSDE_DATA"):
        copies = sorted(Path(folder).expanduser().rglob(name))
        for copy in copies:
            if pooch.file_hash(copy) == checksum:
                return copy
        if copies:
            raise InputError(f"{copies[0]} differs from the published file. Replace it, or remove it to download one.")
    return cached_copy(f"{_HOST}/{origin}/{name}", checksum, name)

"""Fuzz one parser: every outcome must be a result or an InputError. It needs atheris, and is no part of CI.

Usage: python benchmarks/fuzz_readers.py cases|delimited|gct|geo|ids|r|results|sets|zip [SECONDS]

The mode cases starts from the text files in ../shared/cases-further, and reads each in all the roles of a file.
"""

import contextlib
import io
import sys
import tempfile
import warnings
import zipfile
from functools import partial
from pathlib import Path

import atheris
import pandas as pd
import rdata

with atheris.instrument_imports(include=["crossde.readers", "crossde.studies"]):
    import crossde.studies.reading
    from crossde.readers.files import File
    from crossde.readers.gene_sets import read_gene_sets
    from crossde.readers.options import ReadOptions
    from crossde.readers.statistics import read_statistics
    from crossde.studies.matching.id_map import IdMap

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests.helpers import SHARED
from tests.interface.readers import helpers, test_gene_set_layouts, test_text
from tests.interface.readers.formats import test_formats
from tests.interface.studies import test_id_map_columns, test_id_maps, test_pipeline_files, test_result_tables


def r_seeds(folder: Path) -> list[bytes]:
    seeds = []
    for encoding in ("xdr", "ascii"):
        objects = {"values": helpers.CLEAN, "pheno": test_formats.LABELS.astype("category")}
        rdata.write_rda(folder / "seed", objects, file_format=encoding, compression=None)
        seeds.append((folder / "seed").read_bytes())
    return [*seeds, *(File.at(path).whole(10**6) for path in Path(test_formats.__file__).parent.glob("*.rds"))]


def result_seeds() -> list[str]:
    table = test_result_tables.results(genes=30).round(3)
    layouts = ({"t": "t", "p": "P.Value"}, {"se": "lfcSE", "p": "pvalue"}, {"low": "CI.L", "high": "CI.R", "p": "p"})
    seeds = [test_result_tables.named(table, e="logFC", **columns).to_csv() for columns in layouts]
    # Every seventh row, so that a stacked table keeps both its contrasts.
    files = sorted(Path(test_result_tables.__file__).parent.glob("*_tables/*.?sv"))
    return [*seeds, *("".join(path.read_text().splitlines(keepends=True)[::7]) for path in files)]


def zip_seeds() -> list[bytes]:
    layouts = [{"x.csv": helpers.TEXT}, {"x.csv": helpers.TEXT, "samples.csv": helpers.SHEET}]
    for name, as_text in test_pipeline_files.PER_SAMPLE.items():
        layouts.append(
            {name.format(sample): as_text(values[:5].abs() * 50) for sample, values in helpers.CLEAN.items()}
        )
    seeds = []
    for files in layouts:
        with zipfile.ZipFile(content := io.BytesIO(), "w") as archive:
            for name, text in files.items():
                archive.writestr(name, text)
        seeds.append(content.getvalue())
    return seeds


def first_lines(content: bytes, count: int = 25) -> bytes:
    return b"".join(content.splitlines(keepends=True)[:count])


def case_seeds(*patterns: str) -> list[bytes]:
    paths = sorted(path for pattern in patterns for path in (SHARED / "cases-further").rglob(pattern))
    return [File.at(path).whole(10**6) if path.suffix == ".rds" else first_lines(path.read_bytes()) for path in paths]


def id_seeds() -> list[bytes]:
    texts = [text for text, _ in test_id_maps.MAPS.values()]
    texts += [test_id_maps.tsv(table) for table, _ in test_id_map_columns.MAPS.values()]
    return [*(first_lines(text.encode(), 8) for text in texts), *case_seeds("map.*", "hcop.txt")]


def set_seeds() -> list[bytes]:
    texts = [layout(test_gene_set_layouts.SETS).encode() for layout in test_gene_set_layouts.LAYOUTS.values()]
    return [*texts, *case_seeds("sets.*", "*.grp", "network.csv")]


def translate(path: Path) -> None:
    id_map = IdMap([path], ReadOptions())
    for ids in (test_id_maps.ENSEMBL, test_id_maps.MOUSE, test_id_map_columns.PROTEINS + "-2;Q1"):
        id_map.translation(ids[:8])


def are_fitted(ids: pd.Index) -> object:
    return ids.str.contains(r"N\d", na=False)


def main(parser: str, seconds: str = "600") -> None:
    folder = Path(tempfile.mkdtemp(prefix="crossde-fuzz-"))
    seeds = {
        "delimited": [*test_text.EXPRESSION_FILES.values(), *test_text.in_any_file(helpers.SHEET).values()],
        "gct": [test_formats.GCT, test_formats.GCT_WITH_LABELS, test_formats.CLS],
        "geo": [test_formats.SERIES, test_formats.SOFT],
        "cases": case_seeds("*.csv", "*.tsv", "*.txt"),
        "ids": id_seeds(),
        "sets": set_seeds(),
        "r": r_seeds(folder),
        "results": result_seeds(),
        "zip": zip_seeds(),
    }[parser]
    (folder / "corpus").mkdir()
    for number, seed in enumerate(seeds):
        helpers.write(folder / "corpus" / str(number), seed)
    clean, sheet = helpers.write(folder / "clean.csv", helpers.TEXT), helpers.write(folder / "sheet.csv", helpers.SHEET)
    fuzzed, as_cls = folder / "fuzzed.txt", folder / "other.cls"

    def studies(path: Path, samples: Path | None) -> object:
        return crossde.read_studies(path, "tissue", "tumour", samples=samples)

    uses = [lambda: studies(fuzzed, sheet), lambda: studies(fuzzed, None)]
    uses += [lambda: studies(clean, as_cls if parser == "gct" else fuzzed)]
    if parser == "results":
        choices = ({}, {"where": "contrast=sick_vs_healthy"}, {"table_columns": {"effect": "logFC", "p": "pvalue"}})
        uses = [partial(crossde.read_studies, fuzzed, case="sick", **choice) for choice in choices]
    copies = {"gct": [as_cls], "sets": [folder / "sets.gmt", folder / "sets.gmx"]}.get(parser, [])
    if parser == "ids":
        uses = [partial(translate, fuzzed)]
    if parser == "sets":
        uses = [partial(read_gene_sets, path, are_fitted) for path in (fuzzed, *copies)]
    if parser == "cases":
        choices = ({}, {"label": "group"}, {"label": "group", "samples": fuzzed}, {"split": "study"})
        uses = [partial(crossde.read_studies, fuzzed, case="sick", **choice) for choice in choices]
        uses += [partial(translate, fuzzed), partial(read_gene_sets, fuzzed, are_fitted)]
    uses += [lambda: read_statistics(fuzzed, ["s1"], ReadOptions())] * (parser == "delimited")

    def attempt(content: bytes) -> None:
        for path in (fuzzed, *copies):
            path.write_bytes(content)
        for use in uses:
            with contextlib.suppress(crossde.InputError):
                use()

    warnings.simplefilter("ignore")
    limits = [f"-max_total_time={seconds}", "-timeout=30", "-rss_limit_mb=3000", "-max_len=16384"]
    atheris.Setup([sys.argv[0], str(folder / "corpus"), *limits], attempt)
    atheris.Fuzz()


if __name__ == "__main__":
    main(*sys.argv[1:])

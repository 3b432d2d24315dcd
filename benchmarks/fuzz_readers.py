"""Fuzz one parser: every outcome must be a result or an InputError. It needs atheris, and is no part of CI.

Usage: python benchmarks/fuzz_readers.py delimited|gct|geo|ids|r|results|sets|zip [SECONDS]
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
import rdata

with atheris.instrument_imports(include=["crossde.readers", "crossde.studies"]):
    import crossde.studies.reading
    from crossde.readers.files import File
    from crossde.readers.gene_sets import read_gene_sets
    from crossde.readers.options import ReadOptions
    from crossde.readers.statistics import read_statistics

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests.interface.readers import helpers, test_text
from tests.interface.readers.formats import test_formats
from tests.interface.studies import test_id_maps, test_pipeline_files, test_result_tables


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


def main(parser: str, seconds: str = "600") -> None:
    folder = Path(tempfile.mkdtemp(prefix="crossde-fuzz-"))
    seeds = {
        "delimited": [*test_text.EXPRESSION_FILES.values(), *test_text.in_any_file(helpers.SHEET).values()],
        "gct": [test_formats.GCT, test_formats.GCT_WITH_LABELS, test_formats.CLS],
        "geo": [test_formats.SERIES, test_formats.SOFT],
        "ids": [text for text, _ in test_id_maps.MAPS.values()],
        "sets": ["a\t\tG1\tG2\tG3\nb\tnote\tG2\tG4\tG5\tG6\n", "set,gene\na,G1\na,G2\nb,G2\n"],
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
    if parser == "ids":
        uses = [partial(test_id_maps.read, test_id_maps.COUNTS.set_axis(test_id_maps.ENSEMBL), id_map=fuzzed)]
    if parser == "sets":
        uses = [partial(read_gene_sets, fuzzed)]
    uses += [lambda: read_statistics(fuzzed, ["s1"], ReadOptions())] * (parser == "delimited")

    def attempt(content: bytes) -> None:
        fuzzed.write_bytes(content)
        as_cls.write_bytes(content)
        for use in uses:
            with contextlib.suppress(crossde.InputError):
                use()

    warnings.simplefilter("ignore")
    limits = [f"-max_total_time={seconds}", "-timeout=30", "-rss_limit_mb=3000", "-max_len=16384"]
    atheris.Setup([sys.argv[0], str(folder / "corpus"), *limits], attempt)
    atheris.Fuzz()


if __name__ == "__main__":
    main(*sys.argv[1:])

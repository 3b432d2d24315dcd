"""Fuzz one parser: every outcome must be a result or an InputError. It needs atheris, and is no part of CI.

Usage: python benchmarks/fuzz_readers.py delimited|gct|geo|r [SECONDS]
"""

import contextlib
import sys
import tempfile
import warnings
from pathlib import Path

import atheris
import rdata

with atheris.instrument_imports(include=["crossde.readers", "crossde.reading"]):
    import crossde.reading
    from crossde.readers.options import ReadOptions
    from crossde.readers.statistics import read_statistics

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests.interface.readers import helpers, test_formats, test_text


def r_seeds(folder: Path) -> list[bytes]:
    seeds = []
    for encoding in ("xdr", "ascii"):
        objects = {"values": helpers.CLEAN, "pheno": test_formats.LABELS.astype("category")}
        rdata.write_rda(folder / "seed", objects, file_format=encoding, compression=None)
        seeds.append((folder / "seed").read_bytes())
    return [*seeds, (Path(__file__).parents[1] / "tests/interface/readers/expression_set.rds").read_bytes()]


def main(parser: str, seconds: str = "600") -> None:
    folder = Path(tempfile.mkdtemp(prefix="crossde-fuzz-"))
    seeds = {
        "delimited": [*test_text.EXPRESSION_FILES.values(), *test_text.in_any_file(helpers.SHEET).values()],
        "gct": [test_formats.GCT, test_formats.GCT_WITH_LABELS, test_formats.CLS],
        "geo": [test_formats.SERIES, test_formats.SOFT],
        "r": r_seeds(folder),
    }[parser]
    (folder / "corpus").mkdir()
    for number, seed in enumerate(seeds):
        helpers.write(folder / "corpus" / str(number), seed)
    clean, sheet = helpers.write(folder / "clean.csv", helpers.TEXT), helpers.write(folder / "sheet.csv", helpers.SHEET)
    fuzzed, as_cls = folder / "fuzzed.txt", folder / "other.cls"

    def studies(path: Path, samples: Path | None) -> object:
        return crossde.reading.read_studies(path, "tissue", "tumour", samples=samples)

    uses = [lambda: studies(fuzzed, sheet), lambda: studies(fuzzed, None)]
    uses += [lambda: studies(clean, as_cls if parser == "gct" else fuzzed)]
    uses += [lambda: read_statistics(fuzzed, ["s1"], ReadOptions())] * (parser == "delimited")

    def attempt(content: bytes) -> None:
        fuzzed.write_bytes(content)
        as_cls.write_bytes(content)
        for use in uses:
            with contextlib.suppress(crossde.InputError):
                use()

    warnings.simplefilter("ignore")
    limits = [f"-max_total_time={seconds}", "-timeout=30", "-rss_limit_mb=3000", "-max_len=4096"]
    atheris.Setup([sys.argv[0], str(folder / "corpus"), *limits], attempt)
    atheris.Fuzz()


if __name__ == "__main__":
    main(*sys.argv[1:])

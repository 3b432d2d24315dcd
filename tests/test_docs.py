"""The examples of the manual run as they are written, on small simulated files with the names that they use.

The guide runs on the real files, and the output that it quotes is compared with what they give.
"""

import math
import re
import shlex
import tomllib
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import crossde
from tests.helpers import (
    ROOT,
    SHARED,
    command,
    counts_in_pairs,
    limma_table,
    needs_shared,
    small_studies,
    write_studies,
)
from tests.interface.commands.test_fdr import voxels
from tests.interface.discriminant.helpers import classes

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
GUIDE = ROOT / "docs" / "guide.md"
NUMBER = r"(?<![\w.])([+-]?\d+(?:,\d{3})*(?:\.\d+)?(?:e[+-]\d+)?)(?!\w)"


def blocks(page, languages):
    return re.findall(rf"```({languages})\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


EXAMPLES = {page: blocks(page, "sh|python|toml") for page in PAGES if page != GUIDE}


@pytest.fixture
def example_files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for sheet in write_studies(tmp_path / "bladder", small_studies()).glob("*.samples.csv"):
        sheet.write_text(sheet.read_text().replace("tissue", "stage").replace("tumour", "invasive"))
    write_studies(tmp_path / "studies", crossde.simulate_studies(300)[0])  # enough genes for a quick fit
    small_studies()[0].expression.to_csv("new-study.csv")
    sixth = small_studies(samples=14)[0]
    sixth.expression.to_csv("sixth.csv")
    sixth.is_case.map({True: "invasive", False: "superficial"}).rename("stage").to_csv("sixth.samples.csv")
    tables, sheet, _ = counts_in_pairs()
    sheet.to_csv("sheet.csv")
    for folder in ("counts", "tables"):
        Path(folder).mkdir()
    for study in crossde.read_studies(tables, "tissue", "tumour", samples=sheet, pair="donor"):
        tables[study.name].to_csv(f"counts/{study.name}.csv")
        limma_table(study).to_csv(f"tables/{study.name}.csv")
    genes = sorted(set().union(*(study.expression.index for study in small_studies())))
    Path("hgnc_complete_set.txt").write_text(
        "hgnc_id\tsymbol\n" + "".join(f"HGNC:{at}\t{gene}\n" for at, gene in enumerate(genes))
    )
    Path("hallmarks.gmt").write_text("".join(f"set{at}\t\t" + "\t".join(genes[at::4]) + "\n" for at in range(4)))
    voxels().set_axis(["coord.x", "coord.y", "coord.z", "z.value"], axis=1).to_csv("dti.csv", index=False)
    X, y = classes()
    X.assign(diagnosis=y).to_csv("tumours.csv")
    X.T.to_csv("new-samples.csv")
    monkeypatch.setattr(crossde.datasets, "khan2001", lambda srbct_only: (X, y))


def quick_or_slow(page):
    """The other pages run whole fits, most with a kernel of their own."""
    return (
        page
        if page.name in ("README.md", "designs.md", "fdr.md", "discriminant.md", "signatures.md")
        else pytest.param(page, marks=pytest.mark.slow)
    )


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.usefixtures("example_files")
@pytest.mark.parametrize(
    "page", [quick_or_slow(page) for page in EXAMPLES if EXAMPLES[page]], ids=lambda page: page.name
)
def test_the_examples_run(page):
    names = {"crossde": crossde, "studies": small_studies()}
    for language, text in EXAMPLES[page]:
        if language == "python":
            exec(text, names)
        elif language == "toml":
            assert crossde.Settings().replace(**tomllib.loads(text)) != crossde.Settings()
        for line in text.splitlines() if language == "sh" else ():
            if line.startswith("crossde "):  # the other lines install, or need a cluster
                line, _, output = line.partition(" > ")
                result = command(*shlex.split(line, comments=True)[1:])
                assert result.exit_code == 0, (line, result.output)
                if output:
                    Path(output).write_text(result.stdout, encoding="utf-8")


def is_near(quoted, real):
    """Within 3%, or two in the last decimal. For a tiny p-value, that applies to its logarithm."""
    first, second = (float(number.replace(",", "")) for number in (quoted, real))
    if "e" in quoted:
        return math.isclose(math.log(first), math.log(second), rel_tol=0.03)
    decimals = len(quoted.partition(".")[2])
    return math.isclose(first, second, rel_tol=0.03, abs_tol=2 * 10**-decimals if decimals else 0)


def misquoted(quotation, output):
    """The pieces of a quotation that the output lacks. Spacing may differ, and numbers by a little."""
    output, lacking = " ".join(output.split()), []
    for piece in re.split(r"\n|\.\.\.", quotation):
        parts = re.split(NUMBER, " ".join(piece.split()))
        found = re.finditer(NUMBER.join(map(re.escape, parts[::2])), output)
        if not any(all(map(is_near, parts[1::2], match.groups())) for match in found):
            lacking.append(piece)
    return lacking


def test_a_quotation_may_differ_only_in_spacing_cuts_and_last_digits():
    output = "Of 9,630 genes, 315 hold.\nCA9   +2.88  1.6e-45  yes"
    assert misquoted("Of 9,700 genes,\n... hold.\nCA9 +2.90 3.0e-45 yes", output) == []
    wrong = ["Of 9,630 genes, 350 hold.", "CA9 -2.88", "CA8 +2.88", "CA9 +2.88 1.6e-40", "CA9 +2.88 1.6e-45 no"]
    assert misquoted("\n".join(wrong), output) == wrong


@needs_shared
@pytest.mark.slow
def test_the_guide_quotes_what_the_published_files_give(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("COLUMNS", "120")
    for path in (SHARED / "data" / name for name in ("ids/hgnc.tsv.gz", "genesets/h.all.v7.0.symbols.gmt.gz")):
        Path(path.name).symlink_to(path)
    Path("hypoxia_published").symlink_to(SHARED / "data" / "hypoxia_published")
    names, output, statuses = {}, "", []
    for language, text in blocks(GUIDE, "sh|python|text"):
        if language == "sh":
            result = command(*shlex.split(text.replace("\\\n", ""))[1:])
            statuses.append(result.exit_code)
            output += result.output
        elif language == "python":
            exec(text, names)
            output += capsys.readouterr().out
        else:
            assert misquoted(text, output) == []
    plt.close(names["figure"])
    assert statuses == [2, 0, 0, 0, 0, 0]  # the first check has no labels yet
    assert plt.imread("hypoxia.png").shape == plt.imread(GUIDE.with_name("hypoxia.png")).shape
    counts = re.findall(r"\*\*([\d,]+) (called|replicable)\*\*", GUIDE.read_text(encoding="utf-8"))
    assert [is_near(count, str(names["fit"].genes[name].sum())) for count, name in counts] == [True, True]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings], anchor

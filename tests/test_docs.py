"""The examples of the manual run as they are written, on small simulated files with the names that they use."""

import re
import shlex
import tomllib
from pathlib import Path

import pytest

import crossde
from tests.helpers import ROOT, command, counts_in_pairs, limma_table, small_studies, write_studies
from tests.interface.commands.test_fdr import voxels
from tests.interface.discriminant.helpers import classes

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
EXAMPLES = {
    page: re.findall(r"```(sh|python|toml)\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL) for page in PAGES
}


@pytest.fixture
def example_files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for sheet in write_studies(tmp_path / "bladder", small_studies()).glob("*.samples.csv"):
        sheet.write_text(sheet.read_text().replace("tissue", "stage").replace("tumour", "invasive"))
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
        if page.name in ("README.md", "designs.md", "fdr.md", "discriminant.md")
        else pytest.param(page, marks=pytest.mark.slow)
    )


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.usefixtures("example_files")
@pytest.mark.parametrize("page", [quick_or_slow(page) for page in PAGES if EXAMPLES[page]], ids=lambda page: page.name)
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


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings], anchor

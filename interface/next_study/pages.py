"""The pages of ``crossde plan`` and ``crossde confirm``."""

import json
from collections.abc import Sequence
from pathlib import Path

from crossde.next_study import plots, words
from crossde.next_study.findings import FILES, FORMAT_VERSION, Findings, StudyPlan, saving_beside_run
from crossde.output.pages import embedded_image, render
from crossde.output.tables import write_csv
from crossde.version import __version__

SHOWN_ROWS = 100


def save_plan(plan: StudyPlan, notices: Sequence[str], folder: Path, overwrite: bool) -> None:
    said = words.of_plan(plan)
    figure = embedded_image(
        lambda figure: plots.against_size(plan.curve, plan.design, figure.add_subplot(), plan.planned), (5.6, 4)
    )
    values = {"plan": plan, "said": said, "notices": notices, "figures": {"plan": figure}}
    summary = {"format_version": FORMAT_VERSION, "crossde": __version__, **vars(plan.design), "wanted": plan.wanted}
    summary |= {"verdict": "\n".join(said), "notices": list(notices)}
    with saving_beside_run(folder, FILES, overwrite) as staged:
        write_csv(plan.genes, staged / "genes.csv")
        write_csv(plan.sizes, staged / "sizes.csv")
        (staged / "report.html").write_text(render("plan.html", **values, most=SHOWN_ROWS), encoding="utf-8")
        (staged / "summary.json").write_text(json.dumps(summary, indent=2, ensure_ascii=False) + "\n", "utf-8")


def confirmation_page(found: Findings) -> str:
    name = "chosen" if "chosen" in found.genes else "called"
    listed, figures = found.genes[found.genes[name]], {}
    if len(listed) and "log_fold_change" in listed:
        figures["effects"] = embedded_image(lambda figure: plots.then_and_now(found, name, figure.add_subplot()))
    values = {"found": found, "said": words.of_confirmation(found), "name": name, "listed": listed}
    return render("confirm.html", **values, figures=figures, most=SHOWN_ROWS)

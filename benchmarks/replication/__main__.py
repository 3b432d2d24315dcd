"""The tables of docs/validation.md on what holds in a further study.

    python -m benchmarks.replication --data DATA [--collections NAME ...] [--parts NAME ...] [--runs N]

DATA holds a folder for each collection. A peer is run if R has it; RSCRIPT_MASHR names another R for mashr.
mashr is slow, so it is run in the first trial of each kind only. So is metafor, which is run on the data as they are;
in the other trials the same random effects are computed in Python.
"""

import argparse
from pathlib import Path

import pandas as pd

import crossde
from benchmarks import real_studies
from benchmarks.planted.methods import rscript_with
from benchmarks.replication import forecasts, general, plans, trials
from benchmarks.replication.lists import PEERS, all_lists

COLLECTIONS = ("bladder", "colorectal", "glioma", "hypoxia", "psoriasis_tables", "obesity_tables", "tuberculosis")
HELD_BACK = ("ageing_muscle", "exercise")  # the model was not shaped on these
PARTS = (*trials.KINDS, "left out", "halves", "planted", "two studies only", "panels", "small third", "plan")
_EMPTY_IF_RIGHT = ("all decoys", "one real study")


def measured(collection: list, kind: str, runs: int, peers: list[str]) -> pd.DataFrame:
    rows = []
    for number in range({"as they are": 1, "one unrelated study": len(collection)}.get(kind, runs)):
        studies, truth = trials.draw(collection, kind, number)
        is_slow = {"metafor": kind != "as they are", "mashr": number > 0 or kind == "one unrelated study"}
        chosen = [peer for peer in peers if not is_slow.get(peer)]
        for method, direction in all_lists(studies, chosen).items():
            calls, known = (direction != 0).sum(), truth[direction.index]
            wrong = ((direction != 0) & known.notna() & (direction != known)).sum()
            rows.append({"method": method, "calls": calls, "right": calls - wrong, "wrong": wrong / max(calls, 1)})
    return pd.DataFrame(rows)


def in_a_cell(kind: str, runs: pd.DataFrame) -> str:
    if kind in ("as they are", "one unrelated study"):
        return ", ".join(map(str, runs["calls"]))
    if kind in _EMPTY_IF_RIGHT:
        return f"median {runs['calls'].median():.0f}; {(runs['calls'] > 0).sum()} of {len(runs)}"
    error = f" ± {100 * runs['wrong'].sem():.1f}" if len(runs) > 1 else ""
    return f"{100 * runs['wrong'].mean():.1f}{error}% / {runs['right'].mean():.0f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument(
        "--collections", nargs="+", choices=[*COLLECTIONS, *HELD_BACK, "sex"], default=COLLECTIONS + HELD_BACK
    )
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--peers", nargs="*", choices=PEERS, default=PEERS)
    parser.add_argument("--runs", type=int, default=10)
    given = parser.parse_args()
    peers = [peer for peer in given.peers if rscript_with(peer)]
    print(f"Peers in R: {', '.join(peers) or 'none'}")
    every = {name: real_studies.read(given.data, name) for name in given.collections}
    with_samples = {name: studies for name, studies in every.items() if isinstance(studies[0], crossde.Study)}
    for part in given.parts:
        if part == "left out":
            genes = pd.concat([forecasts.left_out(studies).assign(collection=name) for name, studies in every.items()])
            tables = [table.round(3) for table in forecasts.calibration(genes)]
        elif part == "plan":
            tables = plans.calibration(
                pd.concat({name: plans.left_out(one) for name, one in every.items()}, names=["collection"])
            )
        elif part == "planted":
            tables = [pd.DataFrame({name: general.planted(one, given.runs) for name, one in with_samples.items()}).T]
        elif part == "two studies only":
            tables = [pd.Series({name: general.thinly_measured(studies) for name, studies in every.items()})]
        elif part == "panels":
            tables = [pd.DataFrame({name: general.panels(studies) for name, studies in every.items()}).T]
        elif part == "small third":
            tables = [pd.Series(general.small_third(real_studies.read(given.data, "bladder")))]
        elif part == "halves":
            ratios = {
                name: pd.DataFrame(forecasts.largest_changes(studies, number) for number in range(given.runs)).mean()
                for name, studies in with_samples.items()
            }
            tables = [pd.DataFrame(ratios).T.round(2)]
        else:
            cells = {
                name: {
                    method: in_a_cell(part, runs)
                    for method, runs in measured(studies, part, given.runs, peers).groupby("method", sort=False)
                }
                for name, studies in (with_samples if part in trials.NEED_SAMPLES else every).items()
            }
            tables = [pd.DataFrame(cells).T]
        print(f"\n{part}", *(table.to_string() for table in tables), sep="\n", flush=True)


if __name__ == "__main__":
    main()

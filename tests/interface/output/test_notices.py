import threading

from crossde.output import progress
from crossde.output.notices import condensed

NAMES = [f"tissue{number}" for number in range(1, 21)]


def test_what_many_studies_share_is_said_once_and_the_rest_stays():
    shared = [
        f"{name}: Left out {1000 * place:,} gene{'s' * (place > 1)}: 'g{place}'." for place, name in enumerate(NAMES)
    ]
    some = [
        f"Study {name!r} runs against tissue1, tissue2 and {place} others." for place, name in enumerate(NAMES[10:])
    ]
    rare = ["tissue3: Took logarithms.", "tissue4: Took logarithms.", "A note on no study."]
    assert condensed([*shared, *rare, *some], NAMES) == [
        f"{shared[0]} Likewise for every other study.",
        *rare,
        f"{some[0]} Likewise for 'tissue12', 'tissue13', 'tissue14', 'tissue15', 'tissue16' and 4 more.",
    ]
    assert condensed(shared[:12], NAMES[:12]) == shared[:12]


def test_a_long_task_says_what_it_does_although_the_output_is_no_terminal(monkeypatch):
    lines, has_spoken = [], threading.Event()

    def record(line, **_):
        lines.append(line)
        if line.startswith("Second"):
            has_spoken.set()

    monkeypatch.setattr(progress, "SECONDS_IN_SILENCE", 0.001)
    monkeypatch.setattr(progress, "print", record, raising=False)
    with progress.working("Hidden", visible=False), progress.working("First") as now:
        now("Second")
        assert has_spoken.wait(60)
    assert not any("Hidden" in line for line in lines)

import pytest

from crossde.commands import shell
from crossde.output.notices import Notice, of_study

STUDIES = ["a", "b", "c", "d", "e"]


@pytest.fixture
def printed(capsys):
    def lines(notices, studies=STUDIES):
        shell.show_notes(notices, studies)
        return capsys.readouterr().out.splitlines()

    return lines


@pytest.mark.parametrize(
    ("names", "heading"), [("a", "a"), ("ace", "a, c, e"), ("abde", "Every study but c"), ("abcde", "Every study")]
)
def test_a_notice_of_several_studies_is_said_once(printed, names, heading):
    assert printed([of_study(name, "Took logs. Kept all.") for name in names]) == [
        f"Note: {heading}: Took logs. Kept all."
    ]


def test_the_details_are_kept_for_each_study(printed):
    details = {"a": "Lost 1. Kept 9.", "b": "", "c": "Lost 2.", "d": "Lost 2."}
    notices = [of_study(name, Notice("Took logs.", detail=detail)) for name, detail in details.items()]
    assert printed([*notices, of_study("a", "Has pairs.")]) == [
        "Note: Every study but e: Took logs.",
        "  a: Lost 1. Kept 9.",
        "  c, d: Lost 2.",
        "Note: a: Has pairs.",
    ]


def test_a_notice_that_is_about_no_study_is_printed_as_it_is(printed):
    notices = ["sets.gmt: Took logs. Lost 1.", "Took logs.", "a: Took logs.", "b: Took logs."]
    assert printed(notices) == [f"Note: {notice}" for notice in notices]


def test_a_name_may_begin_with_another(printed):
    assert printed([of_study(name, "Took logs.") for name in ("a", "a: b")], ["a", "a: b"]) == [
        "Note: a, a: b: Took logs."
    ]

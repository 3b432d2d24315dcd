import pytest

from crossde.commands import shell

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
    assert printed([f"{name}: Took logs. Kept all." for name in names]) == [f"Note: {heading}: Took logs. Kept all."]


def test_what_differs_after_the_first_sentence_is_kept_for_each_study(printed):
    notices = ["a: Took logs. Lost 1. Kept 9.", "a: Has pairs.", "b: Took logs.", "c: Took logs. Lost 2."]
    assert printed([*notices, "d: Took logs. Lost 2."]) == [
        "Note: Every study but e: Took logs.",
        "  a: Lost 1. Kept 9.",
        "  c, d: Lost 2.",
        "Note: a: Has pairs.",
    ]


def test_a_notice_that_is_about_no_study_is_printed_as_it_is(printed):
    notices = ["sets.gmt: Took logs. Lost 1.", "Took logs.", "a: Took logs."]
    assert printed(notices) == [f"Note: {notice}" for notice in notices]


def test_a_name_may_begin_with_another(printed):
    assert printed(["a: Took logs.", "a: b: Took logs."], ["a", "a: b"]) == ["Note: a, a: b: Took logs."]

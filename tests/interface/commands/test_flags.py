import inspect

import typer

import crossde
from crossde.cli import app
from crossde.readers import options
from crossde.readers.options import KEYWORDS
from crossde.readers.results.result_columns import NAMES
from tests.helpers import command

FLAGS = {name: found.params for name, found in typer.main.get_command(app).commands.items()}


def test_check_takes_the_flags_of_fit():
    check, fit = ([(flag.opts, flag.default) for flag in FLAGS[name]] for name in ("check", "fit"))
    assert check == fit


def test_commands_that_read_expression_take_every_reading_option():
    for name in ("fit", "check", "classify", "predict"):
        assert set(KEYWORDS) <= {flag.name for flag in FLAGS[name]}, name


def test_a_reading_flag_reaches_the_reader(tmp_path):
    (tmp_path / "in.csv").write_text("id,p\na,0.5\n")
    flags = ["--column", "p", "--statistic", "p", "--delimiter", "tab", "--out", tmp_path / "out"]
    assert "no column named 'p'" in command("fdr", tmp_path / "in.csv", *flags).stderr


def test_every_argument_of_read_studies_is_a_declared_option_and_a_flag_of_fit():
    arguments = set(inspect.signature(crossde.read_studies).parameters) - {"paths", "reading"}
    assert arguments | set(KEYWORDS) == set(options.FLAGS) <= {flag.name for flag in FLAGS["fit"]}


def test_a_column_can_be_named_for_each_role_that_the_reader_knows():
    assert tuple(NAMES) == options.ROLES

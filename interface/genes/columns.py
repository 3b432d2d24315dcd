"""The columns of ``fit.genes``, each declared once. The CSV, the report, the help and older runs follow from this."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

# The owners.
STUDIES, POSTERIOR, LISTS = "the studies", "XDE", "the lists"
TEST, BETWEEN, BY = "the pooled test", "the between-study model", "the meta-regression"


class Shown(NamedTuple):
    """How the report and a notebook show a column."""

    place: int
    title: str
    format: str  # "direction" for a list, "percent", "p" for a small probability, or one such as "+.2f"
    is_brief: bool = False  # a terminal has room for it
    unless: str = ""  # a better column, which takes its place in newer runs


class Column(NamedTuple):
    name: str
    owner: str
    meaning: str
    since: int = 1  # the first format version of a run folder that has it
    shown: Shown | None = None
    is_text: bool = False
    by_study: bool = False  # it stands once for each study, as NAME_STUDY


# In the order of the CSV. A new one goes last, since programs may count on the places of the others.
COLUMNS = (
    Column("gene", STUDIES, "The gene's id.", is_text=True),
    Column("studies", STUDIES, "How many studies have values for both classes.", 1, Shown(13, "Studies", ".0f")),
    Column(
        "effect",
        POSTERIOR,
        "The difference between the classes in standard deviations of the gene, averaged over the studies that "
        "measured it. For a table without sample sizes that unit is approximate.",
        shown=Shown(10, "Effect", "+.2f", unless="q_value"),
    ),
    Column(
        "effect_sd",
        POSTERIOR,
        "The effect's posterior standard deviation.",
        shown=Shown(11, "±", ".2f", unless="q_value"),
    ),
    Column(
        "z",
        POSTERIOR,
        "XDE's pooled effect over its standard deviation. It orders the table.",
        shown=Shown(12, "z", "+.1f"),
    ),
    Column("prob_up", POSTERIOR, "The probability that `effect` is above `--min-effect`."),
    Column("prob_down", POSTERIOR, "The probability that it is below the negative of that."),
    Column("lfsr", POSTERIOR, "The local false sign rate: 1 less the larger of those two."),
    Column(
        "s_value",
        POSTERIOR,
        "The share of wrong signs that XDE expects among this gene and all surer ones. On real data it is too low.",
        shown=Shown(8, "s-value", "p", unless="q_value"),
    ),
    Column("prob_de", POSTERIOR, "The probability that the gene differs at all, in `n_diff` or more studies."),
    Column(
        "prob_concordant",
        POSTERIOR,
        "The probability that the gene differs in `n_conc` or more studies, always in the same direction.",
    ),
    Column(
        "prob_discordant",
        POSTERIOR,
        "The probability that it goes up in one study and down in another.",
    ),
    Column("diff", POSTERIOR, "The difference of the class means in study S.", by_study=True),
    Column("diff_sd", POSTERIOR, "Its posterior standard deviation.", by_study=True),
    Column("bes", POSTERIOR, "The Bayesian effect size of R's XDE, in study S.", by_study=True),
    Column("prob_de", POSTERIOR, "The probability that the gene differs in study S.", by_study=True),
    Column("r_hat", POSTERIOR, "The R-hat of `effect` between the chains. Blank for a quick fit."),
    Column("no_spread", STUDIES, "The studies in which a class of this gene has zero variance.", is_text=True),
    Column(
        "log_fold_change",
        BETWEEN,
        "The difference between the classes in the data's own units, pooled over the studies that measured the gene.",
        2,
        Shown(5, "Log FC", "+.2f", True),
    ),
    Column("log_fold_change_sd", BETWEEN, "Its posterior standard deviation.", 2),
    Column("p_value", TEST, "That of the pooled effect in these studies.", 2),
    Column(
        "q_value",
        TEST,
        "The false discovery rate if you take this gene and all with a lower q-value. It allows for correlated genes.",
        2,
        Shown(8, "q-value", "p", True),
    ),
    Column(
        "called",
        LISTS,
        "The gene differs in these studies: its q-value is at most `--alpha`, and XDE and both fold changes agree "
        "on its direction.",
        2,
        Shown(1, "Called", "direction", True),
    ),
    Column(
        "replicable",
        LISTS,
        "The gene is called, and its direction should hold on average over further studies of this kind: the mean "
        "`prob_general` of these genes is at least 1 less `--alpha`. The other called genes are “called only”.",
        3,
        Shown(2, "Replicable", "direction", True),
    ),
    Column(
        "prob_replicate",
        BETWEEN,
        "The chance that one further study, of the kind and size of these, shows the gene's direction. A coin would "
        "give 50%.",
        3,
        Shown(4, "Chance", "percent", True),
    ),
    Column("new_study_lower", BETWEEN, "The lower end of a 95% interval for that study's true log fold change.", 3),
    Column("new_study_upper", BETWEEN, "Its upper end.", 3),
    Column(
        "i2",
        STUDIES,
        "The share of the variation between the studies' estimates that their noise does not explain. Blank for a "
        "gene in one study.",
        3,
        Shown(9, "I²", "percent"),
    ),
    Column("carried_by", TEST, "The study without which p would be above 0.05, if there is one.", 3, is_text=True),
    Column(
        "prob_general",
        BETWEEN,
        "The chance that the mean change over studies of this kind has the gene's direction, and exceeds "
        "`--min-fold-change` if that is set.",
        4,
        Shown(3, "General", "percent", True),
    ),
    Column(
        "mean_log_fold_change",
        BETWEEN,
        "The mean change over studies of this kind, in the data's units; usually nearer 0 than the pooled one.",
        4,
        Shown(6, "Mean", "+.2f"),
    ),
    Column("mean_lower", BETWEEN, "The lower end of its 95% interval. It can be exactly 0: no general effect.", 4),
    Column("mean_upper", BETWEEN, "Its upper end.", 4),
    Column(
        "tau", BETWEEN, "The standard deviation of the true log fold change between studies.", 4, Shown(7, "τ", ".2f")
    ),
    Column(
        "differs_by", BY, "Only with `--by`: the effect depends on that column, since `q_by` is at most `--alpha`.", 4
    ),
    Column("p_by", BY, "The p-value of that test. Blank if too few studies or groups measured the gene.", 4),
    Column(
        "q_by",
        BY,
        "The false discovery rate of the test that the effect depends on the column of `--by`.",
        4,
        Shown(14, "Depends, q", "p"),
    ),
)
TEXT_COLUMNS = tuple(column.name for column in COLUMNS if column.is_text)


def shown_of(present: Iterable[str]) -> dict[str, tuple[Shown, str]]:
    """Those of a run's columns that a page shows, in its order, each with its meaning."""
    names = set(present)
    shown = sorted((one.shown, one.name, one.meaning) for one in COLUMNS if one.shown and one.name in names)
    return {name: (how, meaning.replace("`", "")) for how, name, meaning in shown if how.unless not in names}


def lacking(present: Iterable[str]) -> list[str]:
    """The columns that are newer than a stored run."""
    names = set(present)
    return [column.name for column in COLUMNS if column.since > 1 and column.owner != BY and column.name not in names]


def explained() -> Iterator[tuple[str, str, str]]:
    """Each column's name, owner and meaning, for the help and the manual."""
    return ((column.name + "_S" * column.by_study, column.owner, column.meaning) for column in COLUMNS)

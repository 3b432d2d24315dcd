"""Which columns of a table of results hold the effect, its error and its test."""

import re
from collections.abc import Mapping, Sequence

from crossde.errors import InputError, some
from crossde.readers.cells import bare
from crossde.readers.table import Table

# For each role, the names that DESeq2, PyDESeq2, edgeR, limma, GEO2R, sleuth, broom and metafor use; the surest first.
NAMES = {
    "effect": (
        r"(avg)?log2?(foldchanges?|fc|ratio)|lfc|l2fc",
        r"estimate|effect(size)?|beta|coef(ficient)?|(mean)?diff(erence)?|yi",
        r"foldchange|fc",
        r".*log2?(foldchange|fc)(?!se).*",
    ),
    "se": (r"(lfc|log2?fc|log2foldchange)?(se|stderr(or)?|standarderror)|se(i|b|lfc|log2?fc|beta)",),
    "t": (r"[tz](stat(istic)?|value|score|ratio)?|(wald)?stat(istic)?|moderatedt",),
    "lower": (r"(ci|conf)(95)?(l|lb|low(er)?)|lower(ci|95)?|lcl",),
    "upper": (r"(ci|conf)(95)?(r|u|ub|high|upper)|upper(ci|95)?|ucl",),
    "p": (r"(raw)?p(val(ue)?s?)?|pr[tz]", r"(?!.*adj).*pval(ue)?(?!.*adj).*"),
    "df": (r"df(total)?",),
    "level": (r"basemean|aveexpr|logcpm|meanobs",),
}
ADJUSTED_P = re.compile(r"p(val(ue)?s?)?adj.*|adj(usted)?p(val(ue)?)?|fdr.*|q(val(ue)?)?|bh|bonferroni|holm")
_TESTS = ("se", "t", "lower", "p")


def named_columns(texts: Sequence[str]) -> tuple[tuple[str, str], ...]:
    """From ROLE=NAME."""
    pairs = tuple((text.partition("=")[0].strip().lower(), text.partition("=")[2]) for text in texts)
    for text, (role, name) in zip(texts, pairs, strict=True):
        if role not in NAMES or not name:
            raise InputError(
                f"--table-column must be ROLE=NAME, with one of the roles {', '.join(NAMES)}, not {text!r}."
            )
    return pairs


def _candidates(names: Sequence[str], role: str, named: Sequence[tuple[str, str]]) -> list[int]:
    keys = list(map(bare, names))
    patterns = [re.escape(bare(name)) for given, name in named if given == role] + list(NAMES[role])
    if role == "effect" and "seb" in keys:  # limma's B, in contrast, is a log odds
        patterns.append("b")
    found = ([index for index, key in enumerate(keys) if re.fullmatch(pattern, key)] for pattern in patterns)
    return next(filter(None, found), [])


def heads_results(names: Sequence[str], named: Sequence[tuple[str, str]] = ()) -> bool:
    if len(names) > 500 or not _candidates(names, "effect", named):
        return False
    return any(_candidates(names, role, named) for role in _TESTS) or any(ADJUSTED_P.fullmatch(bare(n)) for n in names)


def result_columns(table: Table, named: Sequence[tuple[str, str]]) -> Mapping[str, int]:
    roles = {}
    for role in NAMES:
        found = _candidates(table.names, role, named)
        if len(found) > 1:
            raise InputError(
                f"{table.origin} has several columns that could be its {role}: {some(table.names[i] for i in found)}. "
                f"Name one with --table-column {role}=NAME."
            )
        if found:
            roles[role] = found[0]
    if "upper" not in roles:
        roles.pop("lower", None)
    if not roles.keys() & set(_TESTS):
        raise InputError(
            f"{table.origin} has no standard error, t, interval or unadjusted p among its columns, "
            f"{some(table.names, 12)}; an adjusted p does not give the error back. Export the whole table, or name a "
            "column with --table-column, as in p=NAME."
        )
    return roles

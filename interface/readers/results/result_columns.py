"""Which columns of a table of results hold the effect, its error and its test, all of one contrast."""

import itertools
import re
from collections.abc import Collection, Sequence
from typing import NamedTuple

from crossde.errors import InputError, some
from crossde.readers.cells import bare, loose
from crossde.readers.column_names import ID, OTHER_ID
from crossde.readers.options import ReadOptions
from crossde.readers.results.result_tools import UNKNOWN, Tool, tool_of
from crossde.readers.table import Table

_LOG_CHANGE = r"(avg)?(log(2|10|e)?|ln)(foldchanges?|fc|ratio)|lfc|l2fc"
_ESTIMATE = r"estimate|effect(size)?|beta|coef(ficient)?|(mean)?diff(erence)?|yi"
LOG_OF_P = r"(neg(ative)?|minus|[nmx])?(log(10|2|e)?|ln)"

# The usual names for each role, whatever the tool; the surest first.
NAMES = {
    "effect": (
        r"(avg)?log2?(foldchanges?|fc|ratio)|lfc|l2fc",
        _LOG_CHANGE,
        _ESTIMATE,
        r"(linear|signed)?(foldchange|fc)",
    ),
    "se": (r"(lfc|log2?fc|log2foldchange)?(se|stderr(or)?|standarderror)|se(i|b|lfc|log2?fc|beta)",),
    "t": (r"[tz](stat(istic)?|value|score|ratio)?|(wald|test)?stat(istic)?|moderatedt",),
    "lower": (r"(95)?(ci|conf)(95)?(l|lb|lo|low(er)?)|lower(95)?(ci|cl|limit)?|lcl",),
    "upper": (r"(95)?(ci|conf)(95)?(r|u|ub|hi|high|upper)|upper(95)?(ci|cl|limit)?|ucl",),
    "p": (r"(raw|ratio)?p(val(ue)?s?)?|pr([tzf]|chisq?)", r"(?!.*(adj|fdr|corrected|bonf|log)).*pval(ue)?.*"),
    "df": (r"df(total)?",),
    "level": (r"basemean|aveexpr|logcpm|meanobs",),
}
ADJUSTED_P = re.compile(
    r"p(val(ue)?s?)?(adj.*|fdr|bh|corr(ected)?|bonf(erroni)?)|(adj(usted)?|corrected|bh|bonf(erroni)?)p(val(ue)?s?)?"
    r"|fdr.*|q(val(ue)?s?)?|bh|bonferroni|holm"
)
# With those that only serve to check the others, and that --table-column therefore does not offer.
_ROLES = NAMES | {
    "p": (NAMES["p"][0], rf"{LOG_OF_P}({NAMES['p'][0]})", NAMES["p"][1]),
    "adjusted": (ADJUSTED_P.pattern,),
    "squared": (r"lr|f|f(stat(istic)?|value)|chi(sq|2)",),
}
_RUN_TOGETHER = re.compile(r"(avg)?[\W_]*log(2|10)?[\W_]*(fold[\W_]*changes?|fc)(?![\W_]*se$)", re.IGNORECASE)
_GENES = re.compile(rf"{ID.pattern}|{OTHER_ID.pattern}|names|n")
_COPY = re.compile(r"([._ ]+\d+)$")  # as R and pandas number a repeated name
TESTS = ("se", "t", "lower", "p")
_MOST_COLUMNS = 500
_WORD = re.compile(r"[^\W_]+")
_LONGEST_ROLE = 4  # words, as in "avg log2 fold change"

Named = Sequence[tuple[str, str]]


class Columns(NamedTuple):
    roles: dict[str, int]
    named: set[str]  # the roles that --table-column gave
    contrast: str  # what the effect's name says beyond "log fold change"
    used_where: tuple[str, ...]
    warnings: list[str]
    tool: Tool
    ids: int | None  # if each contrast has its own column of genes
    foreign: set[int]  # the columns of other contrasts


def _matching(keys: Sequence[str], patterns: Sequence[str | None]) -> list[int]:
    """The columns that fit the first pattern that any does."""
    found = ([at for at, key in enumerate(keys) if key and re.fullmatch(one, key)] for one in filter(None, patterns))
    return next(filter(None, found), [])


def _patterns(role: str, tool: Tool) -> Sequence[str | None]:
    return () if tool.columns.get(role, "") is None else (tool.columns.get(role), *_ROLES[role])


def _given(names: Sequence[str], role: str, named: Named) -> list[int]:
    wanted = [name for given, name in named if given == role]
    exact = [at for at, name in enumerate(names) if name in wanted[:1]]
    return exact or _matching(list(map(bare, names)), [re.escape(bare(name)) for name in wanted])


def _contrast_in(name: str, pattern: str) -> str | None:
    """What is left of a name such as "sick.logFC" without the words that fit the pattern. None if none do."""
    words = list(_WORD.finditer(name))
    for length in range(min(len(words), _LONGEST_ROLE), 0, -1):
        for first, last in zip(words, words[length - 1 :], strict=False):
            if re.fullmatch(pattern, bare(name[first.start() : last.end()])):
                return re.sub(r"^[\W_]+|[\W_]+$", "", name[: first.start()] + name[last.end() :])
    return None


def _keys_within(names: Sequence[str], contrast: str) -> list[str]:
    """Each name without the contrast's words, or "" if it lacks them."""

    def rest(name: str) -> str:
        wanted, kept = _WORD.findall(loose(contrast)), []
        for word in _WORD.findall(loose(name)):
            if wanted[:1] == [word]:
                wanted.pop(0)
            else:
                kept.append(word)
        if not wanted:
            return "".join(kept)
        key, own = bare(name), bare(contrast)  # run together, as in "latePValue"
        return key.removeprefix(own) if key.startswith(own) else key.removesuffix(own) if key.endswith(own) else ""

    return list(map(rest, names))


def _own_columns(names: Sequence[str], contrast: str, role: str) -> list[int]:
    # The last pattern for p fits any longer name, and so those of other contrasts too.
    return _matching(_keys_within(names, contrast), _ROLES[role][:2])


def _labelled_effects(names: Sequence[str]) -> dict[int, str]:
    """The effects whose names hold more than that, and what they hold."""
    others = "|".join(pattern for role in ("se", "lower", "upper") for pattern in NAMES[role])
    for pattern in (_LOG_CHANGE, "foldchange", f"{_ESTIMATE}|ratio|fc"):
        likely = [at for at, name in enumerate(names) if re.search(pattern, bare(name))]
        found = {at: _contrast_in(names[at], pattern) for at in likely}
        if pattern == _LOG_CHANGE:
            joined = [at for at in likely if found[at] is None and _RUN_TOGETHER.search(names[at])]
            found |= {at: _RUN_TOGETHER.sub("", names[at], count=1).strip(" _.:-") for at in joined}
        effects = {at: own for at, own in found.items() if own and _contrast_in(own, others) is None}
        if pattern.endswith("|fc"):  # samples can have such names, so a p-value must share the label
            effects = {at: own for at, own in effects.items() if _matching(_keys_within(names, own), [".*pval(ue)?"])}
        if effects:
            return effects
    return {}


def heads_results(names: Sequence[str], named: Named = ()) -> bool:
    if len(names) > _MOST_COLUMNS:
        return False
    keys = list(map(bare, names))
    labelled = _labelled_effects(names)
    has_effect = labelled or _given(names, "effect", named) or _matching(keys, NAMES["effect"])
    if not has_effect and not {"b", "seb"} <= set(keys):
        return False
    if _matching(keys, [rf"{LOG_OF_P}({ADJUSTED_P.pattern})"]):  # so that it is refused for the right cause
        return True
    return any(
        _given(names, role, named)
        or _matching(keys, _ROLES[role])
        or any(_own_columns(names, contrast, role) for contrast in labelled.values())
        for role in (*TESTS, "adjusted")
    )


def _one(table: Table, role: str, found: list[int]) -> int:
    if len(found) > 1 and role in NAMES and role != "level":
        if len({table.names[at] for at in found}) == 1:
            raise InputError(
                f"{table.origin} has {len(found)} columns named {table.names[found[0]]!r}, as if it had several "
                "contrasts side by side. Write each one's name in a row above its columns, and choose one with "
                "--where contrast=NAME."
            )
        raise InputError(
            f"{table.origin} has several columns that could be its {role}: {some(table.names[i] for i in found)}. "
            f"Name one with --table-column {role}=NAME."
        )
    return found[0]


def _joint_test(table: Table, effects: Sequence[int]) -> InputError:
    return InputError(
        f"{table.origin} has the effects {some(table.names[at] for at in effects)}, but no error or p-value for each. "
        "One p-value for all of them tests whether any differs, and says nothing of the one that you want. Test that "
        "contrast alone, and export its table."
    )


def _has_own_test(names: Sequence[str], contrast: str) -> bool:
    return any(_own_columns(names, contrast, role) for role in (*TESTS, "adjusted"))


def _effect(
    table: Table, options: ReadOptions, plain: list[int], labelled: dict[int, str]
) -> tuple[int, tuple[str, ...]]:
    """The effect's column, and the column of --where if that chose it."""
    asked = [(column, value) for column, value in options.conditions if loose(column) == "contrast"]
    if asked and labelled and not table.positions("contrast"):
        wanted = {bare(value) for _, value in asked}
        found = [at for at, own in labelled.items() if {bare(own), bare(table.names[at])} & wanted]
        # A long label, such as Perseus's, can be chosen by its end.
        ends = {at: {bare(own[word.start() :]) for word in _WORD.finditer(own)} for at, own in labelled.items()}
        found = found or [at for at in labelled if ends[at] & wanted and len(labelled[at].split()) > 2]
        if len(found) == 1:
            return found[0], (asked[0][0],)
        if not plain and len(labelled) > 1:
            raise InputError(
                f"{table.origin} has the contrasts {some(labelled.values(), 12)}, but --where asks for "
                f"{some(value for _, value in asked)}. Name one of them."
            )
    if found := _given(table.names, "effect", options.table_columns) or plain:
        return _one(table, "effect", found), ()
    labelled = {at: own for at, own in labelled.items() if bare(own) != "intercept"} or labelled
    if len(labelled) > 1:
        if not any(_has_own_test(table.names, own) for own in labelled.values()):
            raise _joint_test(table, list(labelled))
        raise InputError(
            f"{table.origin} has several contrasts side by side: {some(labelled.values(), 12)}. Choose one, as in "
            f"--where 'contrast={next(iter(labelled.values()))}'."
        )
    return next(iter(labelled)), ()


def names_genes(name: str) -> bool:
    return bool(_GENES.fullmatch(bare(name)))


def _owners(names: Sequence[str], contrasts: Collection[str]) -> dict[int, str]:
    """The contrast that each column's name holds; of several, the longest."""
    ordered = sorted(contrasts, key=lambda own: len(bare(own)))
    roles = re.compile("|".join([_GENES.pattern, *(patterns[0] for patterns in _ROLES.values())]))
    return {
        at: own
        for own in ordered
        for at, rest in enumerate(_keys_within(names, own))
        # Only a known name can be told apart where it runs into the contrast's.
        if rest and (roles.fullmatch(rest) or set(_WORD.findall(loose(own))) <= set(_WORD.findall(loose(names[at]))))
    }


def _reordered_ids(table: Table) -> list[int]:
    """The columns that list the same ids in different orders, whatever they are called."""
    varied = [at for at, cells in enumerate(table.preview) if 2 * len(set(cells)) > sum(map(bool, cells))]
    texts = list(filter(table.is_text, varied))
    cells = table.text(texts).set_axis(texts, axis=1) if len(texts) > 1 else {}
    for first in cells:
        ids = cells[first][cells[first] != ""]
        shared = {at: ids.isin(cells[at]).mean() for at in texts if at > first}
        others = [
            at for at, share in shared.items() if share > 0.3 and (ids == cells[at][ids.index]).mean() < share / 2
        ]
        if others:
            return [first, *others]
    return []


def _own_ids(table: Table, roles: dict[str, int], contrast: str, options: ReadOptions) -> int | None:
    """The effect's own column of genes, if contrasts that stand side by side each have one."""
    names, effect = table.names, roles["effect"]
    if not contrast:  # the user named the columns, so what their names share is the contrast's
        words = [_WORD.findall(loose(names[at])) for at in roles.values()]
        contrast = " ".join(word for word in words[0] if all(word in own for own in words))
    within = _keys_within(names, contrast) if contrast else [""] * len(names)
    plain = [bare(_COPY.sub("", name)) for name in names]

    def are_genes(at: int, key: str) -> bool:
        cells = [cell for cell in table.preview[at] if cell.strip()]
        is_named = _GENES.fullmatch(key) and (key != "n" or table.is_text(at))
        return bool(key and is_named and at not in roles.values() and 2 * len(set(cells)) > len(cells))

    def beside(places: list[int]) -> list[int]:
        """Of columns that each head or end a contrast's numbers, the effect's."""
        numeric = [at for at in range(len(names)) if at not in places and table.preview[at] and not table.is_text(at)]
        if len(places) < 2 or not all(any(a < at < b for at in numeric) for a, b in itertools.pairwise(places)):
            return []
        leads = places[-1] < max(numeric)
        return [at for at in places[:: -1 if leads else 1] if (at < effect) == leads][:1]

    own = [at for at, key in enumerate(within) if are_genes(at, key) and sum(bare(n).count(key) for n in names) > 1]
    if not own and (plain.count(plain[effect]) > 1 or len({effect, *_labelled_effects(names)}) > 1):
        for key in dict.fromkeys(key for at, key in enumerate(plain) if are_genes(at, key)):
            own += beside([at for at, other in enumerate(plain) if other == key])
        own = own or beside(_reordered_ids(table))
    if options.id_column:
        own = [at for at in own if bare(options.id_column) in (within[at], plain[at], bare(names[at]))]
    return own[0] if own else None


def result_columns(table: Table, options: ReadOptions) -> Columns:
    names, keys, tool = table.names, list(map(bare, table.names)), tool_of(table.names)
    plain, labelled = _matching(keys, _patterns("effect", tool)), _labelled_effects(names)
    effect, used_where = _effect(table, options, plain, labelled)
    contrast = labelled.get(effect, "")
    if contrast and tool is UNKNOWN:
        tool = tool_of(_keys_within(names, contrast))
    rivals = [at for at in (*plain, *labelled) if at != effect] if contrast else []
    roles, named, warnings = {"effect": effect}, set(), []
    for role in list(_ROLES)[1:]:
        if found := _given(names, role, options.table_columns):
            named.add(role)
        elif contrast and _patterns(role, tool):
            found = _own_columns(names, contrast, role)
        if not found and (not rivals or role == "level"):
            # A column that belongs to a labelled effect is no test of the plain one.
            taken = {at for own in labelled.values() if own != contrast for at in _own_columns(names, own, role)}
            found = _matching(["" if at in taken else key for at, key in enumerate(keys)], _patterns(role, tool))
        if found := [at for at in found if role in named or at not in roles.values()]:
            roles[role] = _one(table, role, found)
    if not {"lower", "upper"} <= roles.keys():
        roles.pop("lower", None)
        roles.pop("upper", None)
    if rivals and not _has_own_test(names, contrast):
        if not roles.keys() & set(TESTS):
            raise _joint_test(table, sorted([effect, *rivals]))
        if "p" in named and not plain:
            warnings.append(
                f"{table.origin} has several effects, and {names[roles['p']]!r} may be one p-value for all of them. If "
                f"so, genes that differ in another contrast are wrongly credited to {names[effect]!r}."
            )
    if not contrast and (others := [own for own in labelled.values() if _has_own_test(names, own)]):
        table.notices.append(f"Did not read its other results, {some(others)}; --where contrast=NAME picks one.")
    if not roles.keys() & set(TESTS):
        raise InputError(
            f"{table.origin} has no standard error, t, interval or unadjusted p among its columns, "
            f"{some(table.names, 12)}; an adjusted p does not give the error back. Export the whole table, or name a "
            "column with --table-column, as in p=NAME."
        )
    foreign = {at for at, own in _owners(names, labelled.values()).items() if own != contrast} | {*labelled}
    ids = _own_ids(table, roles, contrast, options)
    return Columns(roles, named, contrast, used_where, warnings, tool, ids, foreign - {*roles.values()})

"""What a table of results says of its direction: in a contrast's name, or by where the classes' names stand."""

import re
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from crossde.errors import InputError
from crossde.readers.cells import bare
from crossde.readers.results.result_tools import Tool, position_of
from crossde.readers.table import Table

CONTRAST = re.compile(r"(contrast|comparison)s?(name|id)?")
_VERSUS = re.compile(r"(.+?)[\s_.-]+(?:vs|versus)[\s_.-]+(.+)", re.IGNORECASE)
# These count only where a contrast's name is expected. The hyphen of "Student's T-test" is no minus.
_FORMULA = re.compile(r"([^/]+?)(?: ?/ ?| - |[ _]over[ _])([^/]+)|([^-\s]+)-([^-\s]+)")
_BRACKETED = re.compile(r"^(?:.*: *)?\(([^()]+)\)?$")  # as in "Abundance Ratio: (sick) / (healthy)"
_OVER = "vs|versus|v|over|minus|against"
_BASELINE = re.compile(r".*(denominator|reference|baseline).*|(ref|control)(group|level|condition)?")
_SHORT_NAME = 3  # letters; "old" must not be found in "fold", while "sick" is meant in "groupsick"
_LEAST_GENES = 5  # in each direction, to compare the effects with the classes' means


class StatedContrast(NamedTuple):
    numerator: str
    denominator: str | None  # None for all the other samples
    source: str  # the columns that say so


class Order(NamedTuple):
    """The order in which a table has the two classes."""

    has_cases_first: bool
    is_sure: bool  # the first is the effect's numerator
    source: str


def stated_direction(
    table: Table, tool: Tool, constants: Mapping[int, str], effect: int, contrast: str
) -> StatedContrast | None:
    """The direction that the tool's own columns state, or a contrast's name such as sick_vs_healthy."""
    columns = [at for one in tool.direction if (at := position_of(one, table.names)) is not None and at in constants]
    if columns and len(columns) == len(tool.direction):
        source = " over ".join(repr(table.names[at]) for at in columns)
        return StatedContrast(constants[columns[0]], constants[columns[1]] if len(columns) > 1 else None, source)
    for at, name in {effect: contrast, **constants}.items():
        is_expected = at == effect or CONTRAST.fullmatch(key := bare(table.names[at])) or key in tool.contrasts
        if found := _VERSUS.fullmatch(name) or (is_expected and _FORMULA.fullmatch(name)):
            numerator, denominator = (_BRACKETED.sub(r"\1", side) for side in found.groups() if side)
            return StatedContrast(numerator, denominator, repr(table.names[at]))
    return None


@dataclass(frozen=True, eq=False)
class Wording:
    """All the places where one contrast's classes could be named."""

    table: Table
    tool: Tool
    effect: int
    headings: list[int]  # the columns that belong to no other contrast
    constants: Mapping[int, str]
    rows: np.ndarray  # the places in the table of the rows that ``z`` is for
    z: np.ndarray

    def order(self, cases: Collection[str], controls: Collection[str]) -> Order | None:
        """The surest sign of the classes' order, if the table names both."""
        found = list(self._orders(_Classes(cases, controls)))
        return min(found, key=lambda order: (not order.is_sure, order.has_cases_first), default=None)

    def _orders(self, classes: "_Classes") -> Iterator[Order]:
        names = self.table.names
        effect = names[self.effect]
        if self.tool.joins_classes and (pair := re.search(r" ([^\s_]+)_([^\s_]+)$", effect)):
            effect = f"{pair[1]} vs {pair[2]}"
            known = [(at == 1) == is_case for at in (1, 2) for is_case in classes.named(pair[at])]
            if len(known) == 1 and not (classes.cases and classes.controls):  # one name settles it here
                yield Order(known[0], True, repr(names[self.effect]))
        yield from classes.within(effect, repr(names[self.effect]))
        for at, cell in self.constants.items():
            yield from classes.within(cell, f"{cell!r} in {names[at]!r}")
            if not (classes.cases and classes.controls) and (formula := _FORMULA.fullmatch(cell)):
                sides = [bare(side) in classes.cases | classes.controls for side in formula.groups() if side]
                if sum(sides) == 1:
                    yield Order(sides[0] == bool(classes.cases), False, f"{cell!r} in {names[at]!r}")
        about = (self.table.title, self.table.part, Path(self.table.origin).name)
        for text in (*(names[at] for at in self.headings if at != self.effect), *about):
            yield from (order._replace(is_sure=False) for order in classes.within(text, repr(text)))

        cells = classes.alone(self.constants)
        if len(set(cells.values())) == 2:
            below = {is_case for at, is_case in cells.items() if _BASELINE.fullmatch(bare(names[at]))}
            first = not min(below) if len(below) == 1 else next(iter(cells.values()))
            yield Order(first, len(below) == 1, " and ".join(repr(names[at]) for at in cells))
        columns = classes.alone({at: names[at] for at in self.headings})
        if len(set(columns.values())) == 2:
            yield from self._by_values(classes, columns)
            pair_of_columns = sorted(min(at for at in columns if columns[at] == side) for side in (True, False))
            yield Order(columns[pair_of_columns[0]], False, " and ".join(repr(names[at]) for at in pair_of_columns))

    def _by_values(self, classes: "_Classes", columns: Mapping[int, bool]) -> Iterator[Order]:
        """Columns such as mean_sick and mean_healthy show the direction, whichever stands first."""
        alike: dict[str, list[int]] = defaultdict(list)
        for at in columns:
            alike[re.sub(r"\d", "", bare(classes.pattern.sub("", classes.worded(self.table.names[at]))))].append(at)
        clear = np.abs(self.z) > np.quantile(np.abs(self.z), 0.75)
        for group in alike.values():
            is_case = np.array([columns[at] for at in group])
            if is_case.all() or not is_case.any():
                continue
            with suppress(InputError):  # they are text
                values = self.table.numbers(group)[self.rows[clear]]
                rise = values[:, is_case].mean(axis=1) - values[:, ~is_case].mean(axis=1)
                up, down = (sign * rise[(sign * self.z[clear] > 0) & np.isfinite(rise)] for sign in (1, -1))
                for sign in (1, -1) if min(len(up), len(down)) >= _LEAST_GENES else ():
                    if min(np.mean(sign * up > 0), np.mean(sign * down > 0)) > 0.9:
                        shown = (self.table.names[group[np.argmax(side)]] for side in (is_case, ~is_case))
                        yield Order(sign > 0, True, "the values of " + " and ".join(map(repr, shown)))


class _Classes:
    """Finds the names of the cases and controls in a text, however they are joined to the rest."""

    def __init__(self, cases: Collection[str], controls: Collection[str]) -> None:
        alike = set(map(bare, cases)) & set(map(bare, controls))
        self._signed = sorted(
            (name for name in {*cases} ^ {*controls} if bare(name) in alike), key=lambda one: (-len(one), one)
        )
        self.cases, self.controls = ({bare(self.worded(name)) for name in own} - {""} for own in (cases, controls))
        # The longest first, so that "untreated" is not taken for "treated".
        keys = sorted(self.cases ^ self.controls, key=len, reverse=True)
        turn = r"(?-i:(?<=[a-z])(?=[A-Z]))"
        start, end = rf"(?:(?<![^\W_])|{turn}|(?<=vs))", rf"(?:(?![^\W\d_])|{turn}|(?={_OVER}|log|s\b))"
        spelled = (
            (start if len(key) <= _SHORT_NAME else "") + r"[\W_]?".join(key) + (r"(?!\d)" if key[-1].isdigit() else "")
            for key in keys
        )
        self.pattern = re.compile(rf"(?:{'|'.join(spelled) or '(?!)'})(?:{end}|(?={'|'.join(keys)}))", re.IGNORECASE)

    def worded(self, text: str) -> str:
        """With words for the names that differ only in their signs, such as ER+ and ER-."""
        for number, name in enumerate(self._signed):
            text = re.sub(re.escape(name), f"{bare(name)}sign{number}x", text, flags=re.IGNORECASE)
        return text

    def named(self, text: str) -> list[bool]:
        """For each class that the text names, in order, whether it is the cases."""
        return [bare(found[0]) in self.cases for found in self.pattern.finditer(self.worded(text))]

    def alone(self, texts: Mapping[int, str]) -> dict[int, bool]:
        """The texts that name one class. A single letter or digit is too common to count."""
        found = {at: {bare(name) for name in self.pattern.findall(self.worded(text))} for at, text in texts.items()}
        return {at: min(own) in self.cases for at, own in found.items() if len(own) == 1 and len(min(own)) > 1}

    def within(self, text: str, source: str) -> Iterator[Order]:
        sides, text = self.named(text), self.worded(text)
        found = list(self.pattern.finditer(text))
        if len(set(sides)) < 2:
            return
        turn = sides.index(not sides[0])
        first, second = found[turn - 1 : turn + 1]
        # What both sides repeat, as in groupsick-grouphealthy or sick_24h-healthy_24h, is no part of the separator.
        between = text[first.end() : second.start()]
        shared = {*re.findall(r"[^\W_]+", text[: first.start()]), *re.findall(r"[^\W_]+", text[second.end() :])}
        words = [word for word in re.findall(r"[^\W_]+", between) if word not in shared]
        is_formula = re.fullmatch(_OVER, bare("".join(words))) if words else re.search("[-−–/](?!>)", between)
        yield Order(sides[0], bool(is_formula) and sides[0] not in sides[turn:], source)

"""Rows that are no genes and columns that are no samples, known by their names or by being unlike the rest."""

import re
from collections.abc import Collection, Iterator

import numpy as np
import pandas as pd

from crossde.errors import counted, some
from crossde.output.notices import Notice
from crossde.readers.cells import bare, is_among
from crossde.readers.options import ReadOptions
from crossde.readers.scale import LARGEST_CLEAR_LOGARITHM, are_clearly_logarithms, judged_values

_SPIKED = re.compile(
    r"(?i:(g?spike[-_. ]?ins?[-_. ]?)?ERCC[-_.]?\d{5}(\.\d)?|spike[-_. ]?ins?([-_. ]\w+|\d*)|blank[-_.]\d+|.*iRT.Kit.*)"
    r"|(Unassigned|Deprecated)Codeword_\d+|\*|SIRV\d+|(gSpikein_)?phiX(174)?|UniSp\d"
    r"|(POS_[A-F]|NEG_[A-H])([(.][\d.]+\)?)?|Neg(Probe|Prb|Control)[\w.-]*|(Negative|SystemControl)\d+"
    r"|(Inc|Ext|Det|Amp)[a-z]*[ ._](Ctrl|[Cc]ontrol)([ ._]?\d)?|DarkCorner\d?|GE_BrightCorner|\([+-]\)(E1A|3xSL).*"
)
_SPIKED_IN_MAMMALS = re.compile(rf"{_SPIKED.pattern}|(cel|ath|osa)-miR.*")
_AFFYMETRIX_SPIKES = re.compile(r"AFFX-(Bio[BCD]|(Cre|Dap|Lys|Phe|Thr|Trpn)X|r2-)")
_OF_SAMPLES = re.compile(
    r"age(years?|yrs?|months?|days?|at\w+)?|sex|gender|batch|bmi|group|class|label|condition|rin(score|value|number)"
    r"|lib(rary)?size|(sequencing)?depth|(size|norm(ali[sz]ation)?)factors?|(grand)?totals?|sum|mean|average|median"
    r"|(total|mapped|aligned|assigned|n)(counts?|reads)"
)
_OF_GENES = re.compile(
    r"(\w*(gene|transcript|tx|cds|exon|protein|sequence|feature|eff|effective|mean|median|avg))?(length|width)(bp|kb|aa)?"
    r"|transcriptlengthincluding\w+|(gene|transcript|tx|cds|chrom|seq)?(start|end|stop)(position|pos|site)?(bp)?|tss"
    r"|position|(gene|percent(age)?|pct)*gc(content|percent|pct)?|n(um(ber)?(of)?)?(exons|transcripts|probes|peptides)"
    r"|mw(kda)?|mol(ecular)?weight(kda)?"
    r"|(row|grand)?(mean|average|avg|median|sum|total|sd|stdev|std|variance|cv|min|max)s?(expr(ession)?|counts?|tpm|cpm)?"
)
_IN_CAPITALS = ("RIN", "PMI")  # rin and Pmi are genes of the fly
_MOST_STRAYS, _LEAST_GENES, _LEAST_SAMPLES = 20, 20, 8
_JUDGED_VALUES, _LEAST_JUDGED_ROWS = 10**6, 200
_UNRELATED, _RELATED, _GAP = 0.3, 0.6, 0.6  # rank correlations with the other columns


def only_genes(
    expression: pd.DataFrame, options: ReadOptions, notices: list[str], needed: Collection[str] = (), asked: str = ""
) -> pd.DataFrame:
    """The genes × samples values without other rows. Values count as evidence only if no transform is ``asked``."""
    expression = without_ignored_rows(expression, options, notices)
    ids = expression.index
    spiked = _SPIKED_IN_MAMMALS if any(name.startswith(("hsa-", "mmu-", "rno-")) for name in ids) else _SPIKED
    reasons = {
        "of spiked controls": np.array([bool(spiked.fullmatch(name)) for name in ids], bool),
        "named like a property of the samples": np.array([_is_of_samples(name) for name in ids], bool),
    }
    is_named = np.logical_or(*reasons.values())
    reasons["whose values are unlike any gene's"] = unlike = np.zeros(len(ids), bool)
    others = expression[~is_named] if is_named.any() else expression
    unlike[~is_named] = _unlike_genes(others.to_numpy(), may_be_logs=asked in ("", "auto", "none"))
    stray = np.zeros(len(ids), bool)
    for reason, found in reasons.items():
        found[found] = [name not in needed and not is_among(name, options.include) for name in ids[found]]
        if 0 < 2 * found.sum() < len(ids):
            said = f"Left out {counted(found.sum(), 'row')} {reason}: {some(ids[found])}; --include NAME keeps one."
            notices.append(Notice(said, "no genes", reason, since=4))
            stray |= found
    # These arrays come normalised, so that their spikes affect no other row.
    if spikes := [name for name in ids if _AFFYMETRIX_SPIKES.match(name) and not is_among(name, options.include)]:
        said = f"Kept {counted(len(spikes), 'row')} of spiked controls, such as {spikes[0]!r}, which are no genes."
        notices.append(Notice(f"{said} --ignore-row 'AFFX*' leaves out the array's controls.", "kept spikes"))
    return expression[~stray] if stray.any() else expression


def without_ignored_rows(expression: pd.DataFrame, options: ReadOptions, notices: list[str]) -> pd.DataFrame:
    if not options.ignore_rows:
        return expression
    found = np.array([is_among(name, options.ignore_rows) for name in expression.index], bool)
    named = f": {some(expression.index[found])}" * bool(found.any())
    notices.append(Notice(f"--ignore-row left out {counted(found.sum(), 'row')}{named}.", "ignored rows", found.any()))
    return expression[~found]


def _is_of_samples(name: str) -> bool:
    return name in _IN_CAPITALS or (not name[-1:].isdigit() and bool(_OF_SAMPLES.fullmatch(bare(name))))


def _row_summaries(values: np.ndarray) -> pd.DataFrame:
    """Each row's mean and share of whole numbers, and whether it varies in enough samples."""
    frame, known = pd.DataFrame(values, copy=False), np.isfinite(values).sum(axis=1)
    return pd.DataFrame(
        {
            "mean": frame.mean(axis=1),
            "whole": (np.floor(values) == values).sum(axis=1) / known.clip(1),
            "varies": (frame.max(axis=1) > frame.min(axis=1)) & (known >= _LEAST_SAMPLES),
        }
    )


def _unlike_genes(values: np.ndarray, may_be_logs: bool) -> np.ndarray:
    """The few rows that are the total of the others, far above their logarithms, or alone in being whole."""
    found = np.zeros(len(values), bool)
    if len(values) < _LEAST_GENES or values.shape[1] < 2:
        return found
    blocks = np.array_split(values, min(len(values), 1 + values.size // _JUDGED_VALUES))  # so that copies are small
    # The least, since a code for missing or a slip of the keyboard is not in every sample.
    least = np.concatenate([pd.DataFrame(block, copy=False).abs().min(axis=1) for block in blocks])
    totals = np.sum([np.nansum(block, axis=0) for block in blocks], axis=0)
    top = np.nan_to_num(least).argmax()
    found[top] = (totals > 0).all() and np.allclose(2 * values[top], totals, rtol=0.002, atol=0)
    if not may_be_logs or not any((np.floor(block) < block).any() for block in blocks):
        return found
    rows, most = pd.concat(map(_row_summaries, blocks)), min(_MOST_STRAYS, len(values) // 5)
    is_high = rows["mean"].to_numpy() > LARGEST_CLEAR_LOGARITHM
    if 0 < is_high.sum() <= most and (rest := judged_values(values[~is_high])).size:
        gap = 1.5 if are_clearly_logarithms(rest) else 100
        found |= is_high & (least > gap * np.abs(rest).max()) & (np.abs(rest).max() < LARGEST_CLEAR_LOGARITHM)
    if values.shape[1] >= _LEAST_SAMPLES:
        whole, varies = rows["whole"].to_numpy(), rows["varies"].to_numpy()
        is_whole = varies & (whole == 1)
        # Logarithms of low counts are often whole too, but then many rows are partly so.
        are_few = 0 < is_whole.sum() <= most
        if are_few and whole[~is_whole].mean() < 0.03 and not (whole[varies & ~is_whole] > 0.5).any():
            found |= is_whole & are_clearly_logarithms(judged_values(values[~is_whole & ~found]))
    return found


def only_samples(expression: pd.DataFrame, options: ReadOptions, notices: list[str]) -> pd.DataFrame:
    """The genes × samples values without other columns, where no sheet says which the samples are."""
    named = [name for name in expression if _OF_GENES.fullmatch(bare(name)) and not is_among(name, options.include)]
    if 0 < len(named) < expression.shape[1]:
        notices.append(f"Left out {some(named)}, named like a property of the genes; --include NAME keeps one.")
        expression = expression.drop(columns=named)
    if len(expression) < _LEAST_GENES or expression.shape[1] < 2:
        return expression
    rows = expression.iloc[:: max(1, min(expression.size // _JUDGED_VALUES, len(expression) // _LEAST_JUDGED_ROWS))]
    verdicts = {name: is_sure for name, is_sure in _unlike_samples(rows) if not is_among(name, options.include)}
    if sure := [name for name, is_sure in verdicts.items() if is_sure]:
        notices.append(
            f"Left out {counted(len(sure), 'column')} unlike the samples, on another scale and unrelated to them: "
            f"{some(sure, 10)}. If one is a sample, add --include NAME."
        )
    if doubtful := [name for name in verdicts if name not in sure]:
        notices.append(
            f"The values of {some(doubtful, 10)} are unlike the other samples'. A column that is no sample can sway "
            "the other predictions, so leave it out with --ignore-column."
        )
    return expression.drop(columns=sure)


def _unlike_samples(rows: pd.DataFrame) -> Iterator[tuple[str, bool]]:
    """Each column that does not rise and fall with the others, and whether its values show that it is no sample."""
    rows = rows.where(np.isfinite(rows))
    rows = rows.loc[:, rows.count() >= _LEAST_GENES]
    x, known = rows.to_numpy(), rows.count().to_numpy()
    if x.shape[1] < 2:
        return
    whole = (np.floor(x) == x).sum(axis=0) / known
    is_oddly_whole = (whole == 1) & ((whole < 0.15) | (whole == 1)).all() & (whole < 1).any()
    ranks = (rows.rank(pct=True) - 0.5).fillna(0).to_numpy()
    ranks = ranks - ranks.mean(axis=0)
    others = ranks[:, ~is_oddly_whole].sum(axis=1, keepdims=True) - ranks * ~is_oddly_whole
    agreement = (ranks * others).sum(axis=0) / np.sqrt((ranks**2).sum(axis=0) * (others**2).sum(axis=0)).clip(1e-12)
    usual = rows.loc[:, ~is_oddly_whole].quantile([0.01, 0.1, 0.3, 0.5, 0.7, 0.9, 0.99]).median(axis=1).to_numpy()
    below = np.array([(x <= level).sum(axis=0) / known for level in usual])
    distance = np.abs(below - np.median(below[:, ~is_oddly_whole], axis=1, keepdims=True)).max(axis=0)
    is_apart = distance > max(0.25, 2 * np.median(distance[~is_oddly_whole]))
    # A library with hardly any reads is still a sample, but a column of 0 and 1 among logarithms is none.
    is_failed = ((x == 0).sum(axis=0) > known / 2) & ~(is_oddly_whole & (x > 0).any(axis=0))
    have_profile = np.median(agreement[~is_oddly_whole]) > _RELATED
    # Tumours can be nearly unrelated to the rest too, but then others lie between.
    stands_alone = agreement < (np.quantile(agreement[agreement >= _UNRELATED], 0.25) - _GAP if have_profile else -1)
    for at in np.flatnonzero(agreement < _UNRELATED):
        is_outside = is_apart[at] and distance[at] > 0.9
        is_on_own_scale = is_apart[at] and (stands_alone[at] or is_oddly_whole[at] or (is_outside and have_profile))
        if not is_failed[at] and (is_on_own_scale or (stands_alone[at] and is_oddly_whole[at])):
            yield rows.columns[at], True
        elif is_outside or (stands_alone[at] and len(x) >= 5 * _LEAST_GENES):
            yield rows.columns[at], False

"""Whether a signal log holds several links, which one chain would fit badly."""

from collections.abc import Collection
from typing import Any

import numpy as np
import pandas

from aloha_env.channels import labels
from aloha_env.channels.log_columns import as_typed, chunks
from aloha_env.channels.log_layout import Layout, cell_of, is_reading
from aloha_env.errors import AlohaError, notice
from aloha_env.support.arrays import FloatArray, IntArray

_ROWS_FOR_A_VALUE = 5
_CLEARLY = 5  # standard errors
_TAKING_TURNS = 0.1  # the share of rows that follow one of another link
_LEAST_SHARE = 0.1  # of the signal's variance


def check_links(data: bytes, layout: Layout, signal: int, readings: FloatArray, settled: Collection[Any]) -> None:
    """Refuse links that take turns, and name those that follow each other. `readings` is NaN for unused rows.

    A measurement moves slowly. So numbers that come in stretches are no links, unless their column's name says so.
    """
    is_used = ~np.isnan(readings)
    columns = [column for column in layout.filled if column not in settled and _may_name_links(layout, column)]
    tables = [chunk[columns].astype("category") for chunk in chunks(data, layout, signal, columns)] if columns else []
    for column in columns:
        name = layout.names[column]
        cells = pandas.api.types.union_categoricals([table[column] for table in tables])
        groups, values = pandas.factorize(cells[is_used], use_na_sentinel=False)
        texts = sorted(text for text in (str(value).strip() for value in values) if not labels.GAP.fullmatch(text))
        if not 1 < len(texts) <= len(groups) / _ROWS_FOR_A_VALUE:
            continue
        repeats = _repeats(groups)
        are_words = not all(map(is_reading, texts))
        differ = _means_differ(groups, readings[is_used]) and (are_words or repeats < _CLEARLY)
        if differ or labels.SENDER.search(name) or (are_words and repeats < -_CLEARLY):
            listed = ", ".join(repr(text[:40]) for text in texts[:5]) + ", ..." * (len(texts) > 5)
            key = name if name.isascii() and name.isidentifier() else as_typed(name or str(column + 1))
            finding = (
                f"{layout.sheet.path}: {layout.describe(column)} has {len(texts):,} values, so this may be several "
                f"links: {listed}. To keep one, set where = {{ {key} = {as_typed(texts[0])} }}."
            )
            if np.mean(groups[1:] != groups[:-1]) > _TAKING_TURNS:
                raise AlohaError(f"{finding} If they are one link, list all values there.")
            notice(finding)


def _may_name_links(layout: Layout, column: int) -> bool:
    """It tells neither the time nor the signal's quality, and the ends of the log repeat its values."""
    patterns = (labels.TIME, labels.SIGNAL, labels.DECIBELS, labels.QUALITY)
    is_measured = any(pattern.search(layout.names[column]) for pattern in patterns)
    return not is_measured and 2 * len({cell_of(row, column) for row in layout.sheet.rows}) <= len(layout.sheet.rows)


def _means_differ(groups: IntArray, readings: FloatArray) -> bool:
    means = np.bincount(groups, readings) / np.bincount(groups)
    by_chance = (len(means) + _CLEARLY * np.sqrt(2 * len(means))) / len(groups)
    return bool(means[groups].var() > max(by_chance, _LEAST_SHARE) * readings.var())


def _repeats(groups: IntArray) -> float:
    """By how many standard errors a row has the value of the row before more often than by chance."""
    by_chance = np.square(np.bincount(groups) / len(groups)).sum()
    return float((np.mean(groups[1:] == groups[:-1]) - by_chance) / np.sqrt(by_chance * (1 - by_chance) / len(groups)))

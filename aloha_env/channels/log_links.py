"""Whether a signal log holds several links, which one chain would fit badly."""

import re
from collections.abc import Collection
from typing import Any

import numpy as np
import pandas

from aloha_env.channels import labels
from aloha_env.channels.log_columns import chunks
from aloha_env.channels.log_layout import Layout, cell_of
from aloha_env.errors import notice
from aloha_env.support.arrays import FloatArray, IntArray

_ROWS_FOR_A_VALUE = 5
_CLEARLY = 5  # standard errors
_LEAST_SHARE = 0.1  # of the signal's variance


def check_links(data: bytes, layout: Layout, signal: int, readings: FloatArray, settled: Collection[Any]) -> None:
    """Name each column with a few values that tells the rows apart. `readings` is NaN for unused rows."""
    is_used = ~np.isnan(readings)
    columns = [column for column in layout.filled if column not in settled and _may_name_links(layout, column)]
    tables = [chunk[columns].astype("category") for chunk in chunks(data, layout, signal, columns)] if columns else []
    for column in columns:
        name = layout.names[column]
        cells = pandas.api.types.union_categoricals([table[column] for table in tables])
        groups, values = pandas.factorize(cells[is_used], use_na_sentinel=False)
        texts = sorted(filter(None, (str(value).strip() for value in values)))
        are_few = 1 < len(texts) <= len(groups) / _ROWS_FOR_A_VALUE
        if are_few and (labels.SENDER.search(name) or _means_differ(groups, readings[is_used]) or _has_order(groups)):
            listed = ", ".join(repr(text[:40]) for text in texts[:5]) + ", ..." * (len(texts) > 5)
            key = name if re.fullmatch(r"[\w-]+", name, re.ASCII) else f'"{name or column + 1}"'
            notice(
                f"{layout.sheet.path}: {layout.describe(column)} has {len(texts):,} values, so this may be several "
                f'links fitted as one: {listed}. To keep one, set where = {{ {key} = "{texts[0]}" }}.'
            )


def _may_name_links(layout: Layout, column: int) -> bool:
    """It is no measurement, and the ends of the log repeat its values."""
    is_measured = any(label.search(layout.names[column]) for label in (labels.TIME, labels.SIGNAL, labels.DECIBELS))
    return not is_measured and 2 * len({cell_of(row, column) for row in layout.sheet.rows}) <= len(layout.sheet.rows)


def _means_differ(groups: IntArray, readings: FloatArray) -> bool:
    means = np.bincount(groups, readings) / np.bincount(groups)
    by_chance = (len(means) + _CLEARLY * np.sqrt(2 * len(means))) / len(groups)
    return bool(means[groups].var() > max(by_chance, _LEAST_SHARE) * readings.var())


def _has_order(groups: IntArray) -> bool:
    """Whether the values take turns or come in blocks, so that they repeat less or more often than by chance."""
    by_chance = np.square(np.bincount(groups) / len(groups)).sum()
    error = np.sqrt(by_chance * (1 - by_chance) / len(groups))
    return bool(abs(np.mean(groups[1:] == groups[:-1]) - by_chance) > _CLEARLY * error)

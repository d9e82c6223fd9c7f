"""`microaggregate` and `optimal_groups`: the engine on a caller's values, in memory."""

import warnings
from collections import Counter
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from microagg_dist.columns import frames
from microagg_dist.columns.records import Grouping, groupings_of, released_types
from microagg_dist.columns.totals import add_up
from microagg_dist.engine.in_memory import group_numbers, released_columns
from microagg_dist.errors import InputError
from microagg_dist.settings import spellings
from microagg_dist.settings.declarations import RULE_KEYS, Settings
from microagg_dist.settings.parser import column_settings, parse_settings, refuse_unknown

# The settings of `run` that decide the released values, and so are those of `microaggregate`.
STATISTICAL = (
    "columns",
    *(key for key in RULE_KEYS if key != "block"),
    *("joint", "totals", "secret_file", "series"),
)
_KEYS = ("by", "unit", "noise_key")  # each may name columns, or be given as columns


class Values(NamedTuple):
    batch: pa.RecordBatch  # the columns that the settings name
    settings: Settings
    groupings: list[Grouping]
    places: dict[str, int]  # of the caller's columns, by name

    def with_totals(self, released: dict[str, pa.Array]) -> dict[int, pa.Array]:
        """The released columns and the totals, by their place in the caller's table."""
        columns = dict(zip(self.batch.schema.names, self.batch.columns, strict=True)) | released
        types = released_types(self.batch.schema, self.groupings, self.settings.totals)
        for name, formula in self.settings.totals.items():
            columns[name] = add_up(name, spellings.terms_of(formula), columns, types[name])
        return {self.places[name]: columns[name] for name in self.settings.protected}


def microaggregate(
    values: Any,
    k: int = 3,
    *,
    weights: Any = None,
    by: Any = None,
    unit: Any = None,
    noise_key: Any = None,
    **settings: Any,
) -> Any:
    """The released values, in the input's order, with the bits that `run` would write.

    `values` is one column or a table: a list, NumPy, pandas, Polars or Arrow. The last three come
    back as such, with any index; the rest as NumPy. Missing values stay missing.

        microaggregate(frame, 5, columns={"income": {"keep": [0]}}, by="region")

    `columns` is as for `run`, and the other columns come back untouched. Without it, every column
    is protected that no other setting names. `weights` has a number per row, and `by` a stratum
    key per row, or is a table or list of such columns. `unit` is given like `by`: rows with the
    same key are one record, such as a household. So is `noise_key`, which identifies a record for
    `noise`. Each can also name columns of `values`.

    The factors of `noise` depend on the column's name. A list or an array counts as "values", so
    put different variables in a table, or they share their factors.

    Raises InputError (a ValueError) for 1 to k-1 values in a stratum, an infinity or a bad setting.
    """
    refuse_unknown(settings, STATISTICAL)
    given = {"k": k, "weights": weights, "by": by, "unit": unit, "noise_key": noise_key}
    table = values_of(values, settings | given)
    released: dict[str, Any] = {}
    for grouping in table.groupings:
        released.update(zip(grouping.names, released_columns(table.batch, grouping), strict=True))
    return frames.like(values, table.with_totals(released))


def optimal_groups(values: Any, k: int = 3) -> NDArray[np.int64]:
    """A group number per value, from 0 and ascending with the values; -1 for a missing value.

    The groups have k to 2k-1 members and the least possible sum of squared errors.

    Raises InputError (a ValueError) for 1 to k-1 values, an infinity or a bad k.
    """
    if frames.is_table(values):
        raise InputError(
            "optimal_groups takes one column of values. For a table, use microaggregate."
        )
    table = values_of(values, {"k": k})
    return group_numbers(table.batch, table.groupings[0])


def values_of(values: Any, given: Mapping[str, Any]) -> Values:
    """`given` has the settings of `run`, and `weights`. That and the `_KEYS` may be columns."""
    given = {key: value for key, value in given.items() if value is not None}
    table = frames.Table(values)
    if "weight" in given and "weights" in given:
        raise InputError("Give weight or weights, not both.")
    if "weights" in given:
        given["weight"] = given.pop("weights")
    frames.check_same_index(values, *(given.get(role) for role in ("weight", *_KEYS)))
    if not table.has_names and (named := sorted(given.keys() & {"columns", "totals"})):
        raise InputError(f"{named[0]} needs a table with names: a DataFrame or an Arrow table.")
    series_name = None if table.has_names else getattr(values, "name", None)
    if "noise" in given and series_name not in (None, ""):  # the factors depend on it
        table.names = [str(series_name)]
    others: dict[str, pa.Array] = {}

    def name_of(key: Any, label: str) -> str:
        if isinstance(key, str) and table.has_names:
            return key
        while label in table.names:
            label = f"({label})"
        others[label] = frames.column_of(key, label.partition("[")[0])
        return label

    for role in given.keys() & _KEYS:
        keys = _keys(table, given[role], role, "columns" in given)
        given[role] = [name_of(key, f"{role}[{index}]") for index, key in enumerate(keys)]
    if "weight" in given:
        given["weight"] = name_of(given["weight"], "weights")
    if any(len(column) != table.rows for column in others.values()):
        raise InputError("values, weights, by, unit and noise_key must have the same length.")

    names = table.names
    if "columns" in given:
        given["columns"] = column_settings(_with_text_names(given["columns"]))
    else:
        taken = {name for role in _KEYS for name in given.get(role, ())} | {given.get("weight")}
        taken.update(given["totals"] if isinstance(given.get("totals"), Mapping) else ())
        counts = Counter(names)
        names = [  # pandas allows a name twice, or none
            name if name in taken or (name and counts[name] == 1) else f"values[{place}]"
            for place, name in enumerate(names)
        ]
        given["columns"] = [name for name in names if name not in taken]
    settings = parse_settings(given | {"input": "memory"})
    places = {name: place for place, name in enumerate(names)}
    counts = Counter(names)
    arrays = {}
    for name in settings.named_columns:
        if counts[name] > 1:
            raise InputError(f"The table has {counts[name]} columns named {name!r}. Rename one.")
        if name in places:
            arrays[name] = table.column(places[name])
            if name not in settings.protected:
                arrays[name] = frames.as_key(arrays[name])
        elif name in others:
            arrays[name] = others[name]
        elif name in table.index_names and name not in settings.protected:
            arrays[name] = frames.as_key(table.index_level(name))
        else:
            raise InputError(f"The table has no column {name!r}. Check the spelling.")
    for name in set(table.index_names).intersection(settings.protected):
        text = f"The index {name!r} is named like a protected column, and comes back unchanged."
        warnings.warn(f"{text} Drop it with reset_index(drop=True).", stacklevel=4)
    batch = pa.RecordBatch.from_pydict(arrays)
    groupings = groupings_of(settings.rules, settings.joint, batch.schema, (), settings.secret)
    released_types(batch.schema, groupings, settings.totals)  # refuses a bad total before the work
    return Values(batch, settings, groupings, places)


def _keys(table: frames.Table, keys: Any, role: str, prefers_names: bool) -> list[Any]:
    """Each key column, or its name. A list with a text for each row is one column."""
    if table.has_names and isinstance(keys, str):
        return [keys]
    if table.has_names and isinstance(keys, list | tuple):
        known = {*table.names, *table.index_names}
        if all(isinstance(key, str) for key in keys):
            are_distinct_names = len(set(keys)) == len(keys) and known.issuperset(keys)
            if len(keys) != table.rows or (prefers_names and are_distinct_names):
                return list(keys)
    return frames.key_columns(keys, table.rows, role)


def _with_text_names(columns: Any) -> Any:
    """pandas also labels columns with numbers."""
    if isinstance(columns, Mapping):
        return {str(name): own for name, own in columns.items()}
    return [one if isinstance(one, Mapping) else str(one) for one in spellings.listed(columns)]

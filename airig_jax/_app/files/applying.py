"""Reading a later table as the training table was read."""

from typing import Any

import numpy as np

from .cells import finder, is_fraction, meaning
from .features import Numbers, assemble, coded, find_decimal
from .messages import InputError, listed
from .schema import Encoding, TableSchema
from .table import Table

_FAR = 10  # times the span of a column's values in training


def apply_table(table: Table, schema: TableSchema, encoding: Encoding) -> tuple[Any, Any, Any]:
    """The features, and the labels' `Texts` and their column's name, or None for both."""
    found, read, far = table.found, [], False
    named = table.has_header and any(schema.names)
    places, label = _by_name(table, schema) if named else _by_position(table, schema, encoding)
    placed = [*zip(places, schema.columns, strict=True)]
    numeric = [place for place, column in placed if column.categories is None]
    decimal = find_decimal(table, numeric, encoding.reading) or "."
    meant = [*encoding.classes, *(text for c in schema.columns for text in c.categories or ())]
    for place, column in placed:
        if column.categories is not None:
            read.append((column, coded(table, place, column.categories)))
            continue
        values = Numbers(table, place, decimal, column.unit).checked(meant, False)
        read.append((column, values))
        low, high = column.span or (0, 0)
        if high > low and np.mean(np.abs(values - column.fill) > _FAR * (high - low)) > 0.5:
            far, text = True, f"lies far outside its span in training, {low:g} to {high:g}"
            table.note(place, f"{text}: is it the same, in the same unit?")
    features = assemble(table, read, encoding.sparse)
    if label is None:
        return features, None, None
    texts, known = table.distinct(label), {*map(meaning, encoding.classes)}
    foreign = [text for text in texts.classes(table.options) if meaning(text) not in known]
    # Other codes for the classes, or a placeholder, may stand there; a shifted feature may not.
    shifted = foreign and (far or len(foreign) > len(known) or any(map(is_fraction, foreign)))
    if shifted and not named and table.options.label is None:
        found.fault(
            f"the columns do not fit the training file's: column {label + 1} holds "
            f"{listed(foreign, 3)} where the labels {listed(encoding.classes)} were. Remove any "
            f"extra column, such as an ID; if these are labels, pass --label {label + 1}"
        )
    return features, texts, table.names[label] or label + 1


def _by_name(table: Table, schema: TableSchema) -> tuple[list[int], int | None]:
    """Where the schema's columns are, and the labels if there are any."""
    find, asked = finder(schema.names), table.options.label
    at: dict[int, int] = {}
    for place, name in enumerate(table.names):
        position = find(name) if name else place if "" in schema.names[place : place + 1] else None
        if position is not None and (position not in at or name == schema.names[position]):
            at[position] = place
    positions = [column.position for column in schema.columns]
    if absent := [schema.names[each] or str(each + 1) for each in positions if each not in at]:
        text = f"the model needs the column(s) {listed(absent)}"
        raise InputError(f"{text}, but the header has {listed(table.names, 20)}")
    label = at.get(schema.label)
    # The training file's own --label is no complaint about a file without labels.
    if asked is not None and asked != str(schema.label + 1) and find(asked) != schema.label:
        label = table.find(asked, "--label")
    known = {*at.values(), label}
    if extra := [name for place, name in enumerate(table.names) if name and place not in known]:
        table.found.notices.append(f"ignored the column(s) {listed(extra)}, unknown to the model")
    return [at[position] for position in positions], label


def _by_position(table: Table, schema: TableSchema, encoding: Encoding) -> tuple[list[int], Any]:
    if table.has_header or any(schema.names):
        table.found.notices.append("matched the columns by position, as only one file has a header")
    full, width = len(schema.names), len(table.names)
    while width > full and table.is_blank(width - 1):
        width -= 1
    positions = [column.position for column in schema.columns]
    # A blank last column is a trailing delimiter, unless the labels are in their place.
    if width == full and schema.label < full - 1 and table.is_blank(full - 1):
        width -= None in map(finder([*encoding.classes, ""]), table.distinct(schema.label).texts)
    if width == full:
        return positions, schema.label
    if width == full - 1:
        table.found.notices.append("it is read as unlabelled, with one column fewer than training")
        return [position - (position > schema.label) for position in positions], None
    needs = f"the training file's {full}, or {full - 1} without the labels"
    raise InputError(f"the file has {width} column(s), and with no names to match it needs {needs}")

"""Finding a training table's columns in another table."""

from airig_jax._app.files.cells import finder
from airig_jax._app.files.columns import TableSchema
from airig_jax._app.files.messages import InputError, listed
from airig_jax._app.files.table import Table


def match_columns(
    table: Table,
    schema: TableSchema,
    classes: tuple[str, str],
    label: str | None,
    notices: list[str],
) -> tuple[list[int], int | None]:
    """Return where the schema's columns are, and the labels if there are any."""
    if table.has_header and any(schema.names):
        return _by_name(table, schema, label, notices)
    if table.has_header or any(schema.names):
        notices.append("matched the columns by position, as only one of the files has a header")
    return _by_position(table, schema, classes, notices)


def _by_name(
    table: Table, schema: TableSchema, label: str | None, notices: list[str]
) -> tuple[list[int], int | None]:
    find = finder(schema.names)
    found: dict[int, int] = {}
    for place, name in enumerate(table.names):
        if not name:
            position = place if schema.names[place : place + 1] == ("",) else None
        else:
            position = find(name)
        if position is not None and (position not in found or name == schema.names[position]):
            found[position] = place
    absent = [column.position for column in schema.columns if column.position not in found]
    if absent:
        names = [schema.names[position] or str(position + 1) for position in absent]
        raise InputError(
            f"the model needs the column(s) {listed(names)}, "
            f"but the header has {listed(table.names, 20)}"
        )
    places = [found[column.position] for column in schema.columns]
    label_place = found.get(schema.label)
    # The training file's own --label is no complaint about a file without labels.
    if label is not None and label != str(schema.label + 1) and find(label) != schema.label:
        label_place = table.find(label, "--label")
    known = {*found.values(), label_place}
    if extra := [name for place, name in enumerate(table.names) if name and place not in known]:
        notices.append(f"ignored the column(s) {listed(extra)}, which the model does not know")
    return places, label_place


def _by_position(
    table: Table, schema: TableSchema, classes: tuple[str, str], notices: list[str]
) -> tuple[list[int], int | None]:
    full, width = len(schema.names), len(table.names)
    while width > full and table.is_blank(width - 1):
        width -= 1
    positions = [column.position for column in schema.columns]
    # A blank last column is a trailing delimiter, unless the labels are in their place.
    if width == full and schema.label < full - 1 and table.is_blank(full - 1):
        find = finder([*classes, ""])
        if any(find(text) is None for text in table.distinct(schema.label)[0]):
            width -= 1
    if width == full:
        return positions, schema.label
    if width == full - 1:
        notices.append("with one column fewer than in training, the file is read as unlabelled")
        return [position - (position > schema.label) for position in positions], None
    raise InputError(
        f"the file has {width} column(s), but without names to match it needs the training "
        f"file's {full}, or {full - 1} without the labels"
    )

"""Signs, losses, IDs and joined files, as office software exports them, and the advice on each."""

import numpy as np
import pytest

from airig_jax._app.files import InputError, ReadOptions
from airig_jax._app.files.dataset import read_encoded, read_training


def table(*cells, name="x"):
    return f"{name};y\n" + "".join(f"{cell};{'ab'[n % 2]}\n" for n, cell in enumerate(cells))


def refusal(read, *arguments):
    with pytest.raises(InputError) as error:
        read(*arguments)
    return str(error.value), error.value.flags


@pytest.mark.parametrize("cell", ["{}%", "{} ‰", "${}"])
def test_a_sign_that_has_gone_or_come_is_named(write, cell):
    signed, bare = write(table(*map(cell.format, [5, 20, 30]))), write(table(0.25, 0.5))
    (notice,) = read_encoded(bare, read_training(signed).encoding).notices
    assert "column 'x' had" in notice
    message, flags = refusal(read_encoded, signed, read_training(bare).encoding)
    assert "column 'x'" in message and "no sign" in message and not flags


@pytest.mark.parametrize(
    "cells",
    [("15%", 0.15), ("15%", 0.15, "9%", "8%"), ("15%", 0.15, 0.2, 0.3), ("50¢", 1.25, 2.5)],
)
def test_parts_and_wholes_in_one_column_are_refused(write, cells):
    path, trained = write(table(*cells)), read_training(write(table(cells[0], cells[0]))).encoding
    for message, flags in refusal(read_training, path), refusal(read_encoded, path, trained):
        assert "line 2" in message and "line 3" in message and not flags


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["(2.5)", "3"], [-2.5, 3]),
        (["(2,5)", "( 1.234,5 )"], [-2.5, -1234.5]),
        (["($1,200.50)", "$(3)", "$ (4)", "$5", "6"], [-1200.5, -3, -4, 5, 6]),
        (["(2%)", "(3)%", "4%", "0"], [-2, -3, 4, 0]),
        (["2,5-", "3"], [-2.5, 3]),
    ],
)
def test_an_accountants_losses_are_negative(write, cells, values):
    path = write(table(*cells))
    trained = read_training(path)
    for data in trained, read_encoded(path, trained.encoding):
        assert data.features[:, 0].tolist() == values
        assert "is read as negative" in data.notices[0]


@pytest.mark.parametrize("mark", ["-", "--", ".", "None", "n.a.", "unknown", "#DIV/0!", "\\N"])
def test_a_mark_of_a_gap_is_offered_as_one(write, mark):
    assert refusal(read_training, write(table(1, 2, mark, 3)))[1] == [("--missing", mark)]


@pytest.mark.parametrize(
    "strays",
    [
        *([each] for each in ["<5", "1O", "ten", "nil", "12 kg", "$7", "(-2)", "inf", "1e200"]),
        ["(2)", "-"],
        ["<1", "<2", ">90", ">95", "~5"],
        ["USD 12", "USD 13", "USD 14", "USD 15"],
    ],
    ids=str,
)
def test_no_flag_is_offered_that_would_lose_a_value(write, strays):
    message, flags = refusal(read_training, write(table(*range(0, 60, 3), *strays)))
    assert not flags and "--missing" not in message


def test_years_are_not_dropped_on_the_way(write):
    rows = "".join(f"{2000 + n},{n * n or '-'},{n % 2}\n" for n in range(12))
    assert refusal(read_training, write("year,x,y\n" + rows))[1] == [("--missing", "-")]


def test_a_trained_category_is_not_offered_as_a_gap(write):
    trained = read_training(write("x,pet,y\n1,none,a\n2,cat,b\n")).encoding
    assert not refusal(read_encoded, write("x,pet\nnone,none\n"), trained)[1]


@pytest.mark.parametrize(
    ("cell", "kind"),
    [
        *((each, "looks like an ID") for each in ["{n}-{w}", "{n}{w}", "#{n}", "CUS{n}", "{n}-A"]),
        *((each, "looks like an ID") for each in ["{n}-45-6789", "{n}-{w}-12"]),
        *((each, "numbers with a unit") for each in ["{n} kg", "{n}km/h", "USD {n}", "{n}°C"]),
        *((each, "dates or times") for each in ["2024-03-{d}", "{d}/03/24", "{d} Mar 2024 10:30"]),
    ],
)
def test_an_id_is_told_from_an_amount_and_a_date(write, cell, kind):
    words = map("".join, np.random.default_rng(0).choice([*"ABCDEFGH"], (15, 5)))
    cells = [cell.format(n=1000 + 37 * n, w=word, d=10 + n) for n, word in enumerate(words)]
    assert kind in refusal(read_training, write(table(*cells)))[0]


NUMBERS = "".join(f"{n}.5,{n * n},{'ab'[n % 2]}\n" for n in range(6))
WORDS = "red,big,a\nblue,big,b\nred,small,b\n" * 2


@pytest.mark.parametrize(
    ("header", "again", "rows"),
    [
        ("u,v,y\n", "u,v,y\n", NUMBERS),
        ("u,v,y\n", '\n\ufeff"U", V ,Y\n', NUMBERS),
        ("u,v,y\n", "u,v,y\n", NUMBERS * 400),
        ("u (m),v+,y\n", "u (m),v+,y\n", WORDS),
        ("Sales\nu,v,y\n", "Sales\nu,v,y\n", NUMBERS),
        ("# u v y\n", "# u v y\n", NUMBERS.replace(",", " ")),
    ],
    ids=range(6),
)
def test_joined_files_are_read_as_one(write, header, again, rows):
    path, whole = write(header + rows + again + rows), read_training(write(header + 2 * rows))
    for data in read_training(path), read_encoded(path, whole.encoding):
        np.testing.assert_array_equal(data.features, whole.features)
        np.testing.assert_array_equal(data.labels, whole.labels)
        assert data.encoding.classes == ("a", "b") and "header is repeated" in str(data.notices)


@pytest.mark.parametrize("rows", [NUMBERS, WORDS], ids=["numbers", "words"])
@pytest.mark.parametrize("again", ["v,u,y\n", "u,w,y\n"])
def test_joined_files_with_different_headers_are_refused(write, rows, again):
    path = write("u,v,y\n" + rows + again + rows)
    message, flags = refusal(read_training, path, ReadOptions(header=True))
    assert "line 8 has other column names" in message and not flags


def test_a_first_row_that_often_recurs_is_data(write):
    assert read_training(write("red,a\nblue,b\n" * 5)).labels.tolist() == [0, 1] * 5

"""Whatever form a table is saved in, it reads back equal."""

import bz2
import gzip

import numpy as np
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from scipy import sparse

from airig_jax._app.files import InputError, ReadOptions
from airig_jax._app.files.dataset import read_encoded, read_training

seeded = settings(
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=120,
    suppress_health_check=list(HealthCheck),
)
CLASSES = [("-1", "+1"), ("0", "1"), ("2", "4"), ("9", "10"), ("No", "yes"), ("<=50K", ">50K")]
WORDS = ["red", "dark blue", "Zürich", "São Paulo", "a, b", 'say "hi"', "x;y", "two\nlines"]
ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
numbers = st.one_of(st.integers(-99999, 99999).map(float), st.floats(-1e12, 1e12))


def save(draw, lines):
    for _ in range(draw(st.integers(0, 2))):
        lines.insert(draw(st.integers(0, len(lines))), draw(st.sampled_from(["", "  "])))
    end = draw(st.sampled_from(["\n", "\r\n", "\r"]))
    text = end.join(lines) + draw(st.sampled_from(["", end, end * 3]))
    pack = draw(st.sampled_from([bytes, gzip.compress, bz2.compress]))
    return pack(text.encode(draw(st.sampled_from(ENCODINGS))))


def draw_labels(draw):
    """Return the classes, and each row's side and text; the first rows give the spellings."""
    classes = draw(st.sampled_from(CLASSES))
    sides = [0, 1, 0, 1, *draw(st.lists(st.integers(0, 1), max_size=4))]
    respell = draw(st.sampled_from([str, str.upper, str.lower]))
    texts = [classes[side] if row < 2 else respell(classes[side]) for row, side in enumerate(sides)]
    return classes, sides, texts


@seeded
@given(st.data())
def test_tables(write, data):
    draw = data.draw
    classes, sides, labels = draw_labels(draw)
    count = len(sides)
    delimiter = draw(st.sampled_from(",;\t|"))
    decimal, thousands = draw(st.sampled_from([(".", ""), (".", ","), (",", ""), (",", ".")]))

    def spell(value):
        return f"{value:,}".translate(str.maketrans({".": decimal, ",": thousands}))

    columns, expected, gaps = [], [], 0
    for place in range(draw(st.integers(1, 4))):
        if place and draw(st.booleans()):
            words = draw(st.lists(st.sampled_from(WORDS), min_size=count, max_size=count))
            columns.append(words)
            expected += [[word == each for word in words] for each in sorted(set(words))]
            continue
        values = [0.5, *draw(st.lists(numbers, min_size=count - 1, max_size=count - 1))]
        cells = [spell(value) for value in values]
        if draw(st.booleans()):
            values[-1], cells[-1] = np.mean(values[:-1]), draw(st.sampled_from(["", "?", "NA"]))
            gaps += 1
        columns.append(cells)
        expected.append(values)
    label_place = draw(st.integers(0, len(columns)))
    options = ReadOptions(label=None if label_place == len(columns) else str(label_place + 1))
    columns.insert(label_place, labels)
    rows = [list(row) for row in zip(*columns, strict=True)]
    header = draw(st.booleans())
    if header:
        rows.insert(0, [f"größe {place}" for place in range(len(columns))])

    quote_all, pad = draw(st.booleans()), draw(st.sampled_from(["", " "]))
    tail = draw(st.sampled_from(["", delimiter]))

    def field(cell):
        if quote_all or any(mark in cell for mark in delimiter + '"\n'):
            cell = '"' + cell.replace('"', '""') + '"'
        return pad + cell + pad

    lines = [delimiter.join(map(field, row)) + tail for row in rows]
    if draw(st.booleans()):
        lines.insert(draw(st.integers(1, count)), delimiter * (len(columns) - 1))
    if header:
        titles = [[], ["Survey of May"], ["Survey" + delimiter * (len(columns) - 1)], ["# by hand"]]
        lines = draw(st.sampled_from(titles)) + lines
    path = write(save(draw, lines))

    trained = read_training(path, options)
    assert trained.encoding.classes == classes
    for read in trained, read_encoded(path, trained.encoding):
        np.testing.assert_allclose(read.features, np.array(expected, float).T, rtol=1e-15)
        assert read.labels.tolist() == sides
        assert read.missing_cells == gaps


@seeded
@given(st.data())
def test_libsvm(write, data):
    draw = data.draw
    classes, sides, labels = draw_labels(draw)
    width, base = draw(st.integers(1, 30)), draw(st.integers(0, 1))
    gap, qid = draw(st.sampled_from([" ", "\t", "  "])), draw(st.booleans())
    expected, lines = np.zeros((len(sides), width)), []
    for row, label in enumerate(labels):
        values = draw(st.dictionaries(st.integers(0, width - 1), numbers, max_size=5))
        if row == 2:
            values |= {0: 1.0, width - 1: 2.0}
        expected[row, list(values)] = list(values.values())
        pairs = [f"qid:{row}"] * qid + [f"{index + base}:{x}" for index, x in values.items()]
        lines.append(gap.join([label, *pairs]) + draw(st.sampled_from(["", " ", " # a, b 7:1"])))
    path = write(save(draw, draw(st.sampled_from([[], ["# données, 1:2"]])) + lines))

    trained = read_training(path)
    assert trained.encoding.classes == classes
    for read in trained, read_encoded(path, trained.encoding):
        np.testing.assert_array_equal(sparse.csr_array(read.features).toarray(), expected)
        assert read.labels.tolist() == sides


@settings(seeded, max_examples=200)
@given(st.text('01.,;:"\t \n\r#-?ae\0é', max_size=40))
def test_any_text_is_read_or_refused_cleanly(write, text):
    path = write(text)
    table, libsvm = write("a,e,y\n1,a,0\n2,e,1\n"), write("0 1:1\n1 2:1\n")
    for train in None, table, libsvm:
        try:
            read = (
                read_encoded(path, read_training(train).encoding) if train else read_training(path)
            )
        except InputError as error:
            assert str(error).startswith(f"{path}: ")
        else:
            assert np.isfinite(sparse.csr_array(read.features).data).all()

import pytest

from airig_jax._app.files.dataset import read_training


@pytest.mark.parametrize("space", [" ", "\N{NO-BREAK SPACE}", "  ", "\t"])
def test_categories_that_differ_only_in_spacing_get_a_notice(tmp_path, space):
    path = tmp_path / "train.csv"
    rows = f"size,city,label\n1.5,New York,no\n2.5,New{space}York,yes\n4,Oslo,no\n3,Oslo,yes\n"
    path.write_text(rows, encoding="utf-8")
    data, differs = read_training(path), space != " "
    assert data.features.shape == (4, 3 + differs)
    assert any("'new york' with different spacings" in text for text in data.notices) == differs

import argparse
import subprocess
import sys

import pytest

from airig_jax._app.files import ReadOptions, add_read_options


def parse(line, **kind):
    parser = argparse.ArgumentParser()
    add_read_options(parser, **kind)
    return ReadOptions.from_args(parser.parse_args(line.split()))


def test_flags_become_options():
    assert parse("") == parse("", training=False) == ReadOptions()
    assert parse("--drop a --drop b --no-header --delimiter tab --index-base 0") == ReadOptions(
        drop=["a", "b"], header=False, delimiter="\t", index_base=0
    )


@pytest.mark.parametrize("line", ["--delimiter ab", '--delimiter "', "--skip -1", "--decimal ;"])
def test_bad_flag_exits_with_2(line):
    with pytest.raises(SystemExit, match="2"):
        parse(line)


def test_flags_need_no_numpy_and_reading_needs_no_jax():
    code = (
        "import sys, airig_jax._app.files; assert 'numpy' not in sys.modules;"
        "import airig_jax._app.files.model; assert not {'jax', 'sklearn'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)

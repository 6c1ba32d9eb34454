"""Bad input ends in one line and exit code 2, before any training, with every file intact."""

import os
from pathlib import Path

import pytest

TABLE = "a,b,label\n1,2,x\n3,4,y\n5,1,x\n"


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("", "COMMAND"),
        ("train", "invalid choice"),
        ("svm --stand", "unrecognized"),
        ("svm --\x1b[2J", "--\\x1b[2J"),
        *((f"svm --C={value}", "--C") for value in ("0", "-1", "nan", "inf", "one")),
        ("svm --tol 0", "--tol"),
        ("svm --time-limit nan", "--time-limit"),
        ("svm --epochs 1.5", "whole number"),
        ("tune --epochs 1e12", "whole number"),
        ("svm --method airig --tol 1e-3", "--tol has no effect"),
        ("svm absent", "absent: No such file"),
        ("tune folder", "folder: Is a directory"),
        ("svm one-class", "only one class"),
        ("svm data --label c", "'c'"),
        ("svm data --test absent", "absent: No such file"),
        ("svm data --model data", "overwrite an input"),
        ("svm data --model link", "overwrite an input"),
        ("svm data --checkpoint hard-link", "overwrite an input"),
        ("svm --test data --model folder/../data", "overwrite an input"),
        ("svm data --model out --checkpoint out", "overwrite the file of --model"),
        ("svm data --model folder", "not a folder"),
        ("svm data --model new/", "not a folder"),
        ("svm data --model absent/m", "cannot write in"),
        ("svm data --model pipe", "not a regular file"),
        (f"svm data --model {'m' * 250}", "too long"),
        ("svm data --plot out.txt", ".png"),
        ("tune data --plot link", "overwrite an input"),
        ("predict data data", "not an airig model"),
        ("predict one-class data --output one-class", "overwrite an input"),
        ("compare --seconds 0", "--seconds"),
    ],
    ids=lambda text: ascii(text[:40]),
)
def test_refusal(airig, command, cause):
    Path("data").write_text(TABLE)
    Path("one-class").write_text(TABLE.replace("y", "x"))
    Path("folder").mkdir()
    os.symlink("data", "link")
    os.link("data", "hard-link")
    os.mkfifo("pipe")
    before = sorted(os.listdir())
    ran = airig(*command.split())
    assert (ran.code, ran.out) == (2, "")
    assert cause in ran.err.splitlines()[-1]
    assert "Compiling" not in ran.err
    assert (Path("data").read_text(), sorted(os.listdir())) == (TABLE, before)

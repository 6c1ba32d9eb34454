"""Public data sets, trained as published."""

import csv

import pytest

ROWS = {
    "csv/adult-test.csv": 16281,
    "csv/adult-train.csv": 32561,
    "csv/bank-additional.csv": 4119,
    "csv/sonar.csv": 208,
    "csv/spambase.data": 4601,
    "libsvm/a1a": 1605,
    "libsvm/a9a": 32561,
    "libsvm/australian": 690,
    "libsvm/breast-cancer": 683,
    "libsvm/cocoa_small_test": 600,
    "libsvm/cocoa_small_train": 2000,
    "libsvm/heart": 270,
    "libsvm/heart_scale": 270,
    "libsvm/mushrooms": 8124,
    "libsvm/rcv1_first100": 100,
    "libsvm/svmguide1": 3089,
    "libsvm/w1a": 2477,
}


@pytest.mark.parametrize("name", ROWS)
def test_optimum(airig, data_folder, name):
    with open(data_folder / "index.csv", newline="") as file:
        optima = {row["file"]: row["optimum"] for row in csv.DictReader(file)}
    assert {file for file in optima if file.startswith(("csv/", "libsvm/"))} == ROWS.keys()
    ran = airig("svm", data_folder / name, "--C", 0.1, "--json")
    assert (ran.code, ran.report["status"], ran.report["rows"]) == (0, "SOLVED", ROWS[name])
    if optima[name]:
        assert ran.report["objective"] == pytest.approx(float(optima[name]), rel=1e-5)


def test_adult_generalises(airig, data_folder):
    train, test = data_folder / "csv/adult-train.csv", data_folder / "csv/adult-test.csv"
    report = airig("svm", train, "--test", test, "--json").report
    assert (report["status"], report["test_rows"]) == ("SOLVED", 16281)
    assert report["test_accuracy"] >= 0.84
    assert any("full stop" in notice for notice in report["notices"])


def test_airig_alone_is_within_a_percent(airig, data_folder):
    path = data_folder / "libsvm/heart_scale"
    report = airig("svm", path, "--C", 0.1, "--method", "airig", "--json").report
    assert report["objective"] == pytest.approx(10.4290169, rel=0.01)

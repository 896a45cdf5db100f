"""The scripts that measure speed run and judge rightly. No time is asserted."""

import json
import os
import subprocess
import sys
from pathlib import Path

from tests.support.data import locate

SCRIPTS = Path(__file__).parents[1] / "scripts"


def run(script, *arguments, **settings):
    command = [sys.executable, SCRIPTS / script, *arguments]
    done = subprocess.run(command, capture_output=True, text=True, env=os.environ | settings)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_a_race_gives_a_table_a_record_and_a_chart(tmp_path):
    locate("gasoline_nir.npz")
    record, chart = tmp_path / "race.json", tmp_path / "race.png"
    options = "--json", record, "--chart", chart
    table = run("race/race.py", "fused-spectra", *options, FASTPROX_LAB=str(tmp_path))
    results = json.loads(record.read_text())["workloads"]["fused-spectra"]["contenders"]
    assert results["fastprox"]["reached"]
    assert results["cvxpy"]["error"] < 1e-4
    assert "| fused-spectra | gasoline |" in table
    assert chart.read_bytes().startswith(b"\x89PNG")


def test_a_swap_reaches_scikit_learns_objective():
    locate("wages.csv.gz")
    assert "| wages lasso |" in run("race/swap.py", "wages lasso")


def test_the_sweep_lists_each_fit_by_its_settings():
    settings = ["shape=200x30", "dtype=float64", "order=F", "family=gaussian", "penalty=lasso"]
    listed = run("cliffs.py", *settings, "--fits", "4", "--limit", "60")
    costliest = listed.split("\n\n")[0].strip().splitlines()[1:]
    assert len(costliest) == 4
    assert all(setting in line for line in costliest for setting in settings)

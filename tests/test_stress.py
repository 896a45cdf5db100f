"""A seeded part of scripts/stress.py, and proof that its judges can fail."""

import warnings

import numpy as np
import pytest
from sklearn.exceptions import ConvergenceWarning

from scripts import stress


def test_random_problems_of_every_kind(capsys):
    code, report = stress.main(["--problems", "1500"]), capsys.readouterr().out
    assert code == 0, report
    assert "unjudged:" not in report
    assert {stress.kind_of(seed) for seed in range(1500)} == set(stress.KINDS)


def verdict_when_spoiled(kind, spoil):
    case = stress.pose(2, kind)
    answers = [spoil(answer) for answer in case.solve()]
    return stress.verdict_on(case._replace(solve=lambda: answers))


@pytest.mark.parametrize("kind", stress.KINDS)
def test_a_shrunken_answer_is_wrong(kind):
    def shrink(answer):
        return answer._replace(values=0.9 * answer.values, intercept=answer.intercept + 0.1)

    assert verdict_when_spoiled(kind, shrink).startswith("wrong")


@pytest.mark.parametrize("kind", ["elastic", "multinomial", "group", "trend", "graph"])
@pytest.mark.parametrize(("gap", "cause"), [(-1e-6, "below the error"), (1.0, "above tol")])
def test_a_false_or_large_gap_is_wrong(kind, gap, cause):
    assert cause in verdict_when_spoiled(kind, lambda answer: answer._replace(gap=gap))


@pytest.mark.parametrize("kind", ["elastic", "multinomial", "nonconvex"])
def test_a_missing_feature_is_wrong(kind):
    def forget(answer):
        return answer._replace(values=np.zeros_like(answer.values))

    assert verdict_when_spoiled(kind, forget).startswith("wrong")


def test_false_held_out_errors_are_wrong():
    def inflate(answer):
        answer.fit.cv_errors_ *= 1.01
        return answer

    assert "held-out errors" in verdict_when_spoiled("cv", inflate)


def test_a_needless_warning_fails_the_run_and_names_its_seed(monkeypatch, capsys):
    case = stress.pose(0, "chain")
    noisy = case._replace(solve=lambda: warnings.warn("separation", ConvergenceWarning, 1))
    monkeypatch.setattr(stress, "pose", lambda seed, kind: noisy)
    assert stress.main(["--problems", "1", "--first-seed", "7", "--kinds", "chain"]) == 1
    assert "--first-seed 7 --kinds chain  # warned" in capsys.readouterr().out

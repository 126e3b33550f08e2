"""The size and the power of a study's tests, by simulation."""

import datetime as dt

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter
from scipy.stats import t as student
from scipy.stats import ttest_1samp

import jaxsir as js
from jaxsir.study.significance import DEPENDENT, PLAIN, p_value


def gaps(days, correlation, count=3000):
    noise = np.random.default_rng(days).standard_normal((count, days + 100))
    return lfilter([np.sqrt(1 - correlation**2)], [1, -correlation], noise, axis=1)[:, 100:]


def rejected(samples, test=DEPENDENT):
    return np.mean([p_value(sample, test) < 0.05 for sample in samples])


def study_of(differences, protocol):
    dates = [dt.date(2024, 1, 1) + dt.timedelta(days=i) for i in range(len(differences))]
    daily = pl.concat(
        pl.DataFrame({"date": dates, "model": name, "mse_in": 9 + x, "mse_out": 9 + x, "converged": True})
        for name, x in [("a", 0 * differences), ("b", differences)]
    )
    return js.Study(
        protocol=protocol, models=("a", "b"), daily=daily.sample(fraction=1, shuffle=True, seed=0), failures=()
    )


@pytest.mark.parametrize("days", [7, 20, 60, 250])
@pytest.mark.parametrize(("correlation", "most"), [(0.0, 0.065), (0.39, 0.07), (0.8, 0.115)])
def test_size(days, correlation, most):
    assert 0.035 < rejected(gaps(days, correlation)) < most


def test_power_and_what_the_plain_test_does_with_dependent_days():
    assert rejected(gaps(120, 0.39) + 0.5) > 0.85  # 0.95 if the variance were known
    assert rejected(gaps(120, 0.39), PLAIN) > 0.17


def test_the_table_says_which_test_it_used():
    differences = gaps(24, 0.39)[0] + 0.3
    paper, standard = study_of(differences, "he-lin"), study_of(differences, "standard")
    assert_allclose(paper.t_tests["p_out"], ttest_1samp(differences, 0).pvalue)
    waves = np.sqrt(2 / 24) * np.cos(np.pi * np.outer([1, 2], np.arange(24) + 0.5) / 24) @ differences
    assert_allclose(
        standard.t_tests["p_out"], 2 * student.sf(abs(differences.mean()) / np.sqrt(np.mean(waves**2) / 24), 2)
    )
    assert (paper.t_tests["test"][0], standard.t_tests["test"][0]) == ("paired t", "Diebold-Mariano")
    assert "takes the days as independent" in repr(paper)
    assert "allows for dependent days" in repr(standard)


@pytest.mark.parametrize("differences", [[1.0], [0.0] * 9, [1.0, 2.0, 1.0]])
def test_no_p_value_without_a_variance(differences):
    assert study_of(np.array(differences), "standard").t_tests["p_out"][0] is None

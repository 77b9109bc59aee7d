from importlib.resources import files

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal
from scipy import signal

from bvpareto_bayes import datasets, distribution
from bvpareto_bayes.errors import OptionError
from bvpareto_bayes.reading.files import read_table

SHAPES = {"loss_alae": (1500, 3), "abalone": (4177, 9), "retinopathy": (197, 4), "bladder": (128, 2)}
SHAPES |= {"estuary": (12_784, 3), "rivers": (1096, 6)}
STORMS = distribution("logistic", sigma=[14, 0.22], xi=[0.1, -0.05], tau=0.25)
FOLDER = files("bvpareto_bayes.datasets")


@pytest.mark.parametrize("name", datasets.NAMES)
def test_each_set_is_whole_fresh_and_credited(name):
    loader = getattr(datasets, name)
    frame = loader()
    assert frame is not loader()
    assert frame.shape == SHAPES[name]
    assert frame.attrs["credit"] in loader.__doc__
    assert frame.attrs["credit"] in (FOLDER / "README.md").read_text()


@pytest.mark.parametrize("name", datasets.NAMES)
def test_the_reader_gives_each_set_exactly(name):
    assert_frame_equal(read_table(FOLDER / f"{name}.csv"), datasets.load(name), check_exact=True)


def test_an_unknown_name_gets_a_hint():
    with pytest.raises(OptionError, match="Did you mean 'loss_alae'"):
        datasets.load("lossalae")


def estuary():
    """Storms, most of them in winter, over small daily values. The tide gauge starts late, and fails for a year."""
    rng, dates = np.random.default_rng(2024), pd.date_range("1990", "2025", inclusive="left")
    stormy = rng.random(len(dates)) < 0.05 * (1 + 0.6 * np.cos(2 * np.pi * dates.day_of_year / 365.25))
    storms = STORMS.rvs(len(dates), rng) * stormy[:, None]
    rain = storms[:, 0] + rng.exponential(3, len(dates)) * (rng.random(len(dates)) < 0.4)
    surge = signal.lfilter([1], [1, -0.4], storms[:, 1] + rng.normal(0, 0.05, len(dates)))
    surge[(dates < "1993") | ((dates >= "2007-04") & (dates < "2008-04"))] = np.nan
    return pd.DataFrame({"date": dates.strftime("%Y-%m-%d"), "rain": rain.round(1), "surge": surge.round(3) + 0.0})


def test_the_estuary_is_simulated_as_its_credit_says():
    assert_frame_equal(datasets.estuary(), estuary(), check_dtype=False)

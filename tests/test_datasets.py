from importlib.resources import files

import pytest
from pandas.testing import assert_frame_equal

from bvpareto_bayes import datasets
from bvpareto_bayes.errors import OptionError
from bvpareto_bayes.reading.files import read_table

SHAPES = {"loss_alae": (1500, 3), "abalone": (4177, 9), "retinopathy": (197, 4), "bladder": (128, 2)}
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

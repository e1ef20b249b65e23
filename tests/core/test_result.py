import json
from datetime import date
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from jaxepi import Estimate, Result
from jaxepi.core.result import format_number, plain


def test_intervals_are_central_95_percent():
    normal = Estimate.from_normal(2.0, 0.5)
    assert (normal.lower, normal.upper) == pytest.approx(stats.norm(2.0, 0.5).interval(0.95))
    drawn = Estimate.from_draws(np.arange(1001))
    assert (drawn.estimate, drawn.lower, drawn.upper) == pytest.approx((500, 25, 975))
    assert f"{Estimate(0.805, 0.789, 0.821):.1%}" == "80.5% (78.9% to 82.1%)"


def test_the_document_is_strict_json():
    result = Result("", {"a": Estimate(np.float64(1), np.nan, np.inf, se=0.5)}, {"n": np.int32(3)})
    document = json.loads(json.dumps(result.to_dict(), allow_nan=False))
    assert document["estimates"] == {"a": {"estimate": 1, "lower": None, "upper": None, "se": 0.5}}
    assert document["values"] == {"n": 3}
    assert plain((Path("a"), date(2021, 3, 4), np.eye(1))) == ["a", "2021-03-04", [[1.0]]]
    with pytest.raises(TypeError):
        plain(print)


@pytest.mark.parametrize(
    ("value", "text"), [(2021, "2021"), (12345, "12,345"), (0.123456, "0.1235"), (np.nan, ""), (True, "yes")]
)
def test_numbers_are_shown_as_people_write_them(value, text):
    assert format_number(value) == text


def test_a_notebook_shows_tables_in_which_markup_stays_text():
    shown = Result("<i>", {"<i>": Estimate(1.5, 1, 2)}, {"<i>": 7}, warnings=["<i>"])._repr_html_()
    assert shown.count("<table") == 2
    assert shown.count("&lt;i&gt;") == 4
    assert "<i>" not in shown


def test_a_notebook_shows_a_result_whose_chains_never_moved():
    shown = Result("", {"stuck": Estimate(1, 1, 1, ess=float("nan"), rhat=float("nan"))})._repr_html_()
    assert "1 (1 to 1)" in shown

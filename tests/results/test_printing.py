"""What a table shows of its numbers."""

import numpy as np
import pytest

from pymc_calibrate.results.printing import number_text, p_text
from pymc_calibrate.results.report import Row, table_of


@pytest.mark.parametrize("seed", range(20))
def test_a_p_value_is_never_shown_smaller_than_it_is(seed):
    for value in 10 ** np.random.default_rng(seed).uniform(-6, 0, 50):
        assert value <= float(p_text(value, False)) < (1.1 if value > 0.001 else 2) * value + 1e-12


def test_round_p_values():
    texts = [p_text(value, False) for value in (0.05, 0.05001, 0.000999, 0.9999, 1.0, np.nan)]
    assert texts == ["0.050", "0.051", "0.001", "1", "1", ""]
    assert p_text(0.0005 + 1 / 10_001, True) == "0.0006 or less"


@pytest.mark.parametrize("seed", range(50))
def test_an_end_is_shown_within_its_error_and_on_its_side_of_the_null(seed):
    rng = np.random.default_rng(seed)
    scale = 10 ** rng.uniform(-12, 12)
    low, width, error = scale * rng.normal(), scale * rng.uniform(1, 3), scale / 50
    null = low + error * rng.normal() / 30
    _, text = Row((low, low + width), (error, error), low + width / 2, null=null).cells()["lower"]
    assert abs(float(text) - low) <= error
    assert (float(text) > null) == (low > null)


def test_huge_and_tiny_numbers_get_an_exponent():
    assert [number_text(1.2345e-9, 11), number_text(1.2345e9, -7)] == ["1.23e-09", "1.23e+09"]


def test_labels_stay_text_and_changed_cells_show_their_new_numbers():
    table = table_of({"<b>$x$": Row((1.234567, 5.0), (0.03, 0.03), 3.0)}, False, ["<i>"])
    assert "&lt;b&gt;$x$" in table._repr_html_()
    assert "<i>" not in table._repr_html_()
    assert "1.23 " in str(table)
    table["lower"], table["unit"] = 2 * table["lower"], "kg"
    assert "2.46913" in str(table)
    assert "kg" in str(table)

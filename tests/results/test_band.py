"""What `plot_band` draws, from a reloaded file and with no model."""

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from support import QUICK, model_of, regression, regression_result

import pymc_calibrate as pc

AGES, NAME = np.array([2.0, -1.0, 0.0, 1.0]), "$5 to $10 <b>"


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    beta, result = model_of(regression())["beta"], regression_result()
    gain, table = beta[1] * AGES, beta[:2, None] * AGES[:2]
    quantities, options = {NAME: beta[0] + gain, "gain": gain}, {"search": "plugin", **QUICK}
    pc.calibrate(regression(), result, "marginal_wald", quantities=quantities, **options)
    pc.calibrate(
        regression(), result, "max_wald", quantities=quantities | {"table": table}, **options
    )
    result.to_netcdf(path := tmp_path_factory.mktemp("band") / "result.nc")
    yield az.from_netcdf(path)
    plt.close("all")


def artist(collection, visual):
    return collection.viz[visual]["panel"].item()


@pytest.mark.parametrize(
    ("statistic", "title"),
    [
        (None, "90% pointwise band (marginal_wald)"),
        ("max_wald", "90% simultaneous band (max_wald)"),
    ],
)
def test_a_band_joins_the_intervals_in_the_order_of_x(stored, statistic, title):
    x, order = pd.Series(AGES, name="age"), np.argsort(AGES)
    plot = pc.plot_band(stored, NAME, x=x, statistic=statistic, ci_prob=0.9)
    table = pc.summary(stored, statistic, var_names=NAME, ci_prob=0.9).iloc[order]
    for visual in (
        "calibrated_lower",
        "calibrated_upper",
        "posterior_lower",
        "posterior_upper",
        "map",
    ):
        expected = [AGES[order], table[visual.removeprefix("calibrated_")]]
        np.testing.assert_allclose(artist(plot, visual).get_xydata().T, expected)
    assert np.isin(table["upper"], artist(plot, "band").get_paths()[0].vertices[:, 1]).all()
    [axes], [legend] = plot.viz["figure"].item().axes, plot.viz["figure"].item().legends
    assert (axes.get_title(), axes.get_xlabel()) == (title, "age")
    assert axes.get_ylabel() == NAME.replace("$", r"\$")
    assert [text.get_text() for text in legend.get_texts()] == ["Calibrated", "Posterior", "MAP"]


@pytest.mark.parametrize(
    ("statistic", "x"), [("marginal_wald", [-1, 1, 2]), ("max_wald", range(-1, 3))]
)
def test_a_constant_element_leaves_the_others_at_their_places(stored, statistic, x):
    plot = pc.plot_band(stored, "gain", x=AGES, statistic=statistic, ci_prob=0.9)
    places, peaks = artist(plot, "map").get_xydata().T
    np.testing.assert_array_equal(places, x)
    np.testing.assert_allclose(peaks, places * peaks[-1] / 2)


def test_coords_pick_one_line_of_a_table_and_x_may_be_dates(stored):
    dates = pd.date_range("2020-01-01", periods=2)
    plot = pc.plot_band(stored, "table", x=dates, coords={"table_dim_0": 1}, ci_prob=0.9)
    expected = pc.summary(stored, var_names="table", ci_prob=0.9)["map"].iloc[2:]
    np.testing.assert_allclose(artist(plot, "map").get_ydata(), expected)
    plot = pc.plot_band(stored, "table", x=dates, coords={"table_dim_0": 1}, backend="bokeh")
    assert type(plot.viz["plot"].item().xaxis[0]).__name__ == "DatetimeAxis"


def test_an_end_that_does_not_close_is_an_arrowhead(stored):
    with pytest.warns(pc.CalibrationWarning, match="does not close"):
        plot = pc.plot_band(stored, NAME, ci_prob=0.99999, visuals={"asymptotic": True})
    assert len(artist(plot, "calibrated_open_upper").get_offsets()) == AGES.size
    assert np.isfinite(artist(plot, "asymptotic_upper").get_ydata()).all()


@pytest.mark.parametrize("backend", ["bokeh", "plotly", "none"])
def test_the_other_backends_draw_the_same_band(stored, backend):
    plot = pc.plot_band(stored, NAME, x=AGES, statistic="max_wald", ci_prob=0.9, backend=backend)
    line = artist(plot, "calibrated_upper")
    read = {"bokeh": lambda: line.data_source.data["y"], "plotly": lambda: line.y}
    upper = pc.summary(stored, "max_wald", var_names=NAME, ci_prob=0.9)["upper"]
    np.testing.assert_allclose(read.get(backend, lambda: line["y"])(), upper.iloc[np.argsort(AGES)])


def test_the_other_plots_read_the_new_group(stored):
    axes = pc.plot_intervals(stored, var_names="table", ci_prob=0.9).viz["figure"].item().axes
    assert axes[0].get_xlabel() == "90% simultaneous interval (max_wald)"
    line = artist(pc.plot_contour(stored, "max_wald"), "calibrated")
    np.testing.assert_array_equal(line.get_ydata(), stored["calibrated_max_wald"]["calibrated"])


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("curve", {}, "'curve', which is unknown"),
        (["gain"], {}, "the name of one vector"),
        ("gain[0]", {}, "needs several values"),
        ("table", {}, "varies along 'table_dim_0', 'table_dim_1'"),
        (NAME, {"x": range(5)}, "x has 5 values, and the result has 4"),
        (NAME, {"x": list("abcd")}, "finite numbers or dates"),
        (NAME, {"x": [0, 1, 2, np.nan]}, "finite numbers or dates"),
    ],
)
def test_what_is_no_band_is_refused(stored, name, options, message):
    with pytest.raises(pc.CalibrationError, match=message):
        pc.plot_band(stored, name, **options)


def test_the_data_lie_under_the_band_and_name_its_axes(stored):
    x, y = pd.Series([0, 1, 3], name="age"), pd.Series([-40.0, 1.0, 2.0], name="cost in $")
    plot = pc.plot_band(stored, NAME, x=AGES, observed=(x, y))
    np.testing.assert_allclose(artist(plot, "observed").get_offsets().T, [x, y])
    [axes] = plot.viz["figure"].item().axes
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("age", r"cost in \$")
    assert axes.get_ylim()[0] < -40
    [axes] = pc.plot_band(stored, NAME, x=AGES, ylabel="Cost").viz["figure"].item().axes
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("x", "Cost")
    with pytest.raises(pc.CalibrationError, match=r"observed must be \(x, y\)"):
        pc.plot_band(stored, NAME, x=AGES, observed=(x, y[:2]))

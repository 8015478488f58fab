"""What the plots draw, from a stored file and with no model."""

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pytest
from arviz_base.labels import MapLabeller
from arviz_plots import PlotCollection
from support import TESTS, group, regression_result

import pymc_calibrate as pc
from pymc_calibrate.labels import scalars_of

STORED = az.from_netcdf(TESTS / "fixtures" / "format_v1.nc")
METHODS = ["calibrated", "posterior", "asymptotic"]
PLOTS = [pc.plot_contour, pc.plot_intervals, pc.plot_coverage]
AWKWARD = ["$5 to $10", "<b>[x]</b>", r"β_ж \(a\)"]


@pytest.fixture(autouse=True)
def close_figures():
    with az.rc_context({"stats.ci_prob": 0.9}):
        yield
    plt.close("all")


def artists(collection, visual):
    return list(collection.viz[visual]["panel"].values.ravel())


def figure_of(collection):
    return collection.viz["figure"].item()


def test_a_joint_contour_is_drawn_against_the_threshold():
    plot, stored = pc.plot_contour(STORED, "pdr", ci_prob=0.95), group(STORED, "pdr")
    assert isinstance(plot, PlotCollection)
    for method in METHODS:
        [line] = artists(plot, method)
        np.testing.assert_array_equal(line.get_xydata().T, [stored.threshold, stored[method]])
    assert len({artists(plot, method)[0].get_linestyle() for method in METHODS}) == 3
    np.testing.assert_allclose(artists(plot, "level")[0].get_ydata(), 0.05)
    band = artists(plot, "band")[0].get_paths()[0].vertices[:, 1]
    assert np.isin(np.minimum(stored.calibrated + 2 * stored.mcse, 1), band).all()
    [axes], [legend] = figure_of(plot).axes, figure_of(plot).legends
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("Threshold", "Possibility")
    names = [text.get_text() for text in legend.get_texts()]
    assert names == ["Calibrated", "Posterior", "Chi-square", "95% level"]


def test_a_marginal_contour_has_a_panel_for_each_scalar():
    plot = pc.plot_contour(
        STORED,
        var_names=["sigma", "beta"],
        coords={"term": "age"},
        reference={"beta": 0},
        log=True,
        labeller=MapLabeller({"beta": "slope"}),
        visuals={"posterior": False, "calibrated": {"color": "purple"}},
    )
    stored = group(STORED, "marginal_pdr").sel(parameter=["sigma", "beta[age]"])
    assert [axes.get_xlabel() for axes in figure_of(plot).axes] == ["sigma", "slope[age]"]
    assert {axes.get_yscale() for axes in figure_of(plot).axes} == {"log"}
    assert [line.get_xdata()[0] for line in artists(plot, "map")] == list(stored["map"])
    assert [line and line.get_xdata()[0] for line in artists(plot, "reference")] == [None, 0]
    assert "posterior" not in plot.viz
    line = artists(plot, "calibrated")[1]
    assert line.get_color() == "purple"
    np.testing.assert_array_equal(line.get_xdata(), stored.value[1].dropna("point"))


def test_a_second_statistic_can_be_drawn_into_the_same_collection():
    first = pc.plot_contour(STORED, "marginal_pdr", var_names="sigma")
    before = len(figure_of(first).axes[0].lines)
    assert (
        pc.plot_contour(STORED, "marginal_wald", var_names="sigma", plot_collection=first) is first
    )
    assert len(figure_of(first).axes[0].lines) == 2 * before
    assert len(figure_of(first).legends) == 1


def test_the_forest_plot_draws_the_summarys_intervals():
    plot, table = pc.plot_intervals(STORED), pc.summary(STORED)
    for method, prefix in zip(METHODS, ["", "posterior_", "asymptotic_"], strict=True):
        ends = artists(plot, method)[0].get_xdata().reshape(-1, 3)[:, :2]
        np.testing.assert_array_equal(ends, table[[f"{prefix}lower", f"{prefix}upper"]])
    assert [text.get_text() for text in figure_of(plot).axes[0].get_yticklabels()] == list(
        table.index
    )
    assert "calibrated_open_upper" not in plot.viz


def test_an_open_end_is_an_arrowhead_at_the_edge():
    with pytest.warns(pc.CalibrationWarning, match="does not close"):
        plot = pc.plot_intervals(STORED, ci_prob=0.999, var_names="beta")
    heads = artists(plot, "calibrated_open_upper")[0].get_offsets()[:, 0]
    low, high = figure_of(plot).axes[0].get_xlim()
    assert len(heads) == 3
    assert (heads > high - 0.03 * (high - low)).all()
    assert not len(artists(plot, "calibrated_upper")[0].get_offsets())


def test_the_coverage_plot_draws_distribution_functions_and_their_band():
    plot = pc.plot_coverage(STORED, "pdr")
    values = STORED["coverage"]["possibility"].sel({"target": "pdr", "method": "calibrated"}).values
    levels, shares = artists(plot, "calibrated")[0].get_xydata().T
    np.testing.assert_allclose(shares, (values <= levels[:, None]).mean(axis=1))
    corners = artists(plot, "band")[0].get_paths()[0].vertices
    assert np.abs(corners[:, 1] - corners[:, 0]).max() == pytest.approx(1.96 * 0.5 / np.sqrt(8))


def awkward():
    stored = group(STORED, "marginal_pdr").isel(parameter=[0, 1, 2])
    scalars = scalars_of("b", {"term": AWKWARD})
    stored = stored.assign(element=("parameter", [scalar.stored for scalar in scalars]))
    result = regression_result(9)
    result["calibrated_marginal_pdr"] = stored.assign_coords(parameter=[s.label for s in scalars])
    return result


@pytest.mark.parametrize("plot", PLOTS[:2])
def test_labels_stay_text(plot):
    figure = figure_of(plot(awkward()))
    figure.canvas.draw()
    texts = [text for text in figure.findobj(plt.Text) if "5 to" in text.get_text()]
    assert {text._preprocess_math(text.get_text()) for text in texts} == {("b[$5 to $10]", False)}

    layout = str(figure_of(plot(awkward(), backend="plotly")).layout.to_plotly_json())
    assert "b[&#36;5 to &#36;10]" in layout
    assert "b[&lt;b&gt;[x]&lt;/b&gt;]" in layout


@pytest.mark.parametrize("plot", PLOTS)
def test_bokeh_and_plotly_draw_the_same_lines(plot):
    expected = artists(plot(STORED), "calibrated")[0].get_xydata().T
    trace = artists(plot(STORED, backend="plotly"), "calibrated")[0]
    source = artists(plot(STORED, backend="bokeh"), "calibrated")[0].data_source.data
    np.testing.assert_array_equal([trace.x, trace.y], expected)
    np.testing.assert_array_equal([source["x"], source["y"]], expected)


@pytest.mark.parametrize(
    ("plot", "call"), list(zip(PLOTS, ["calibrate"] * 2 + ["check_coverage"], strict=True))
)
def test_a_missing_group_names_the_call_to_make(plot, call):
    with pytest.raises(pc.CalibrationError, match=rf"pymc_calibrate\.{call}\(model, idata"):
        plot(regression_result(9))
    with pytest.raises(pc.CalibrationError, match="visuals has 'shade'"):
        plot(STORED, visuals={"shade": False})

"""Tables from any library as `data`, and labels in any collection or spelling."""

import numpy as np
import pandas as pd
import polars as pl
import pymc as pm
import pytest
from pymc.exceptions import ImputationWarning
from support import QUIET, analysis_of

import pymc_calibrate as pc

pytestmark = pytest.mark.usefixtures("interpreted")

COLUMNS = {"group": [2, 0, 1, 1], "age": [30, 20, 50, 40], "y": [4.0, 3.0, 2.0, 1.0]}


def grouped():
    with pm.Model(coords={"row": [3, 1, 0, 2]}) as model:
        group, age = pm.Data("group", [0, 1, 2, 2]), pm.Data("age", np.arange(4, dtype="int32"))
        mean = pm.Normal("means", shape=3)[group] + pm.Normal("slope") * age
        pm.Normal("y", mean, 1, observed=np.linspace(0, 1, 4), dims="row")
    return pc.CompiledModel(model)


def read(compiled, data):
    return {
        item.name: list(value)
        for item, value in analysis_of(compiled, data).values.items()
        if value.ndim
    }


@pytest.mark.parametrize(
    "table",
    [
        pl.DataFrame(COLUMNS),
        pl.LazyFrame(COLUMNS),
        {name: pl.Series(column) for name, column in COLUMNS.items()},
        pd.DataFrame(COLUMNS).to_records(index=False),
    ],
)
def test_other_tables_are_read_by_position(table):
    assert read(grouped(), table) == COLUMNS


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (pl.DataFrame({"y": [1.0, None, 2.0, 3.0]}), "'y' have 1 missing"),
        (pl.DataFrame({"age": list("abcd")}), "'age' are not a rectangular array"),
        ({"age": [20.5, 1, 2, 3]}, "fractional value 20.5.*build it from floats"),
        ({"age": [3e9, 1, 2, 3]}, "out-of-range value.*build it from floats"),
        ({"group": pd.Categorical(["a", None, "b", "c"]).codes}, "'group' give the index -1"),
    ],
)
def test_values_that_would_be_misread_are_refused(data, message):
    with pytest.raises(pc.CalibrationError, match=message):
        read(grouped(), data)


def test_a_negative_index_is_refused_in_a_truth_and_allowed_where_the_model_has_one():
    truth = {"means": 0, "slope": 0, "group": [0, 1, 2, -1]}
    with pytest.raises(pc.CalibrationError, match="'group' give the index -1"):
        pc.check_coverage(grouped(), truth=truth)
    assert read(grouped(), {"age": [-1, 0, 1, 2]})["age"] == [-1, 0, 1, 2]
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("m", shape=2)[pm.Data("last", [0, -1])], observed=[0.0, 1.0])
    assert read(pc.CompiledModel(model), {"last": [-1, 0]})["last"] == [-1, 0]


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame])
def test_a_wide_frame_may_have_the_models_missing_cell(frame):
    with pm.Model() as model, pytest.warns(ImputationWarning):
        pm.Normal("y", pm.Normal("mu", shape=2), observed=np.array([[0, np.nan], [0, 0]]))
    wide = frame({"a": [1.0, 2.0], "b": [None, 3.0]})
    assert read(pc.CompiledModel(model), wide) == {"y_observed": [1, 2, 3]}


def test_dates_are_labels_as_arviz_prints_them_and_an_index_lists_names():
    with pm.Model(coords={"day": pd.date_range("2024-03-01", periods=2).date}) as model:
        pm.Normal("y", pm.Normal("level", 0, 10, dims="day"), observed=np.eye(2))
    compiled, label = pc.compile_model(model, latent=pd.Index([])), "level[2024-03-01]"
    labels = pd.Index([label, "level[2024-03-02]"])
    options = {"var_names": labels, "search": "plugin", "draws": 200, "latent": np.array([])}
    result = pc.calibrate(compiled, None, np.array(["marginal_wald"]), **options, **QUIET)
    table = pc.summary(result, ci_prob=0.8)
    for names in (labels, table.index, labels.to_numpy(), iter(labels)):
        assert pc.summary(result, var_names=names, ci_prob=0.8).equals(table)
    assert pc.summary(result, var_names=label, ci_prob=0.8).equals(table[:1])
    assert pc.summary(result, var_names=f"~{label}", ci_prob=0.8).equals(table[1:])
    plot = pc.plot_contour(result, var_names=label, reference={label: 0.25}, ci_prob=0.8)
    lines = plot.viz["figure"].item().axes[0].lines
    assert any(set(np.ravel(line.get_xdata())) == {0.25} for line in lines)

"""`expected_outcome`: the mean of an observed variable, as a quantity."""

from typing import Any

from pymc_calibrate.errors import CalibrationError
from pymc_calibrate.model.compiled import prepared_in
from pymc_calibrate.model.front_end import front_end_of
from pymc_calibrate.run.process import entry_point


@entry_point()
def expected_outcome(
    model: Any, new_data: Any = None, *, var_name: str | None = None, category: Any = None
) -> Any:
    """Return the mean of an observed variable at new rows, as an expression for `quantities`.

    With random effects it is the mean for a typical group, whose effects are at the centre of
    their distribution. That is not the average over groups, unless the link is the identity. For a
    censored outcome it is the mean before censoring, and for a truncated one the mean within its
    bounds.

    Parameters
    ----------
    model
        As in `calibrate`. Neither it nor its `pm.Data` is changed.
    new_data
        ``{name of a pm.Data: values}``, or for a Bambi model a data frame with its predictors. A
        single value serves all rows. By default the model's own rows.
    var_name
        The observed variable, if the model has several.
    category
        For a categorical, ordinal or multinomial outcome, the one whose probability is wanted: its
        code, from 0, or in Bambi its label.

    Returns
    -------
    pytensor.tensor.TensorVariable
        A function of the model's variables, with one value for each row. Index it or take
        differences like any other expression.

    Raises
    ------
    CalibrationError
        For a missing column, a level that the model has not seen, or a family with no mean.

    Examples
    --------
    >>> with pm.Model() as line:
    ...     mean = pm.Normal("slope", 0, 5) * pm.Data("dose", [1.0, 2.0, 3.0, 4.0])
    ...     y = pm.Normal("y", mean, 1, observed=[1.2, 1.9, 3.4, 3.8])
    >>> curve = pm_calibrate.expected_outcome(line, {"dose": [2.5, 5.0]})
    >>> table = pm_calibrate.intervals(line, quantities={"curve": curve}, random_seed=1)
    >>> table.round(1)
              estimate  lower  upper
    curve[0]       2.5    1.6    3.4
    curve[1]       5.1    3.3    6.9
    """
    if (prepared := prepared_in(model)) is not None:
        latent = [rv for rv in prepared.source.latent if rv in prepared.whole.free]
        return prepared.front_end.mean(prepared.whole, var_name, category, new_data, latent)
    if getattr(model, "built", True) is False:
        raise CalibrationError(
            "This Bambi model is not built, so it has no variables for an expression to read. "
            "Call model.fit() or model.build() first."
        )
    front_end = front_end_of(model)
    return front_end.mean(front_end.source(), var_name, category, new_data, [])

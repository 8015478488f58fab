"""A thin layer over `PlotCollection` that every plot draws through, on any backend."""

import html
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from importlib import import_module
from typing import Any

import numpy as np
import xarray as xr
from arviz_base import rcParams
from arviz_base.labels import BaseLabeller
from arviz_plots import PlotCollection

from pymc_calibrate.errors import CalibrationError, listing
from pymc_calibrate.labels import Scalar

GREY = "#666666"
NAMES = {
    "calibrated": "Calibrated",
    "posterior": "Posterior",
    "asymptotic": "Chi-square",
    "pointwise": "Pointwise",
}
PEAKS = {"posterior": "MAP", "likelihood": "Peak"}

# Okabe and Ito's colours. Each method also has its own dash pattern, for greyscale.
_STYLES = {
    "calibrated": ("#D55E00", 0, 2.2),
    "posterior": ("#0072B2", 1, 1.6),
    "asymptotic": ("#000000", 2, 1.6),
    "pointwise": ("#009E73", 3, 1.4),
}
COLOURS = (*(colour for colour, _, _ in _STYLES.values()), "#CC79A7", "#E69F00", "#56B4E9")
Series = Callable[[int], Sequence[Any] | None]
_BACKENDS = ("matplotlib", "bokeh", "plotly", "none")


class Canvas:
    """Panels along one dimension, with the user's `visuals` applied to whatever is drawn.

    `arguments` are the plotting function's own.
    """

    def __init__(
        self,
        dim: str,
        panels: Sequence[str],
        panel_size: tuple[float, float],
        known_visuals: Sequence[str],
        arguments: Mapping[str, Any],
        dates: bool = False,
    ) -> None:
        backend, plot_collection = arguments["backend"], arguments["plot_collection"]
        visuals, pc_kwargs = arguments["visuals"], arguments["pc_kwargs"]
        self._visuals = dict(visuals or {})
        if unknown := [name for name in self._visuals if name not in known_visuals]:
            raise CalibrationError(
                f"visuals has {listing(unknown)}. This plot draws {listing(known_visuals, 20)}."
            )
        backend = backend or rcParams["plot.backend"]
        self.name = plot_collection.backend if plot_collection else backend
        if self.name not in _BACKENDS:
            raise CalibrationError(f"backend must be one of {listing(_BACKENDS)}, not {backend!r}.")
        try:
            self.backend = import_module(f"arviz_plots.backend.{self.name}")
        except ImportError as error:
            raise CalibrationError(
                f"The backend '{self.name}' cannot be loaded ({error}). Install what is missing, "
                "or use backend='matplotlib'."
            ) from error
        self._data = xr.Dataset({"panel": (dim, np.arange(len(panels)))}, {dim: list(panels)})
        self.count, self._log, self._dates = len(panels), arguments.get("log"), dates
        self.columns = pc_kwargs.get("col_wrap") or _columns(self.count)
        self._width = panel_size[0] * min(self.columns, self.count)
        self._has_legend = plot_collection is not None and "legend" in plot_collection.viz
        self.collection = plot_collection or self._create(dim, panel_size, dict(pc_kwargs))

    def _create(self, dim: str, size: tuple[float, float], options: dict[str, Any]) -> Any:
        figure = dict(options.pop("figure_kwargs", {}))
        if "figsize" not in figure:
            columns = min(self.columns, self.count)
            inches = size[0] * columns, size[1] * -(-self.count // columns) + 0.45
            if self.name == "matplotlib":
                figure["figsize"] = inches
            else:
                figure |= {"figsize": (115 * inches[0], 115 * inches[1]), "figsize_units": "dots"}
        if self.name == "matplotlib":
            figure.setdefault("layout", "constrained")
        if self.name == "bokeh" and (self._log or self._dates):
            axis = {"y_axis_type": "log"} if self._log else {"x_axis_type": "datetime"}
            figure["subplot_kws"] = axis | figure.get("subplot_kws", {})
        options |= {"cols": [dim], "col_wrap": self.columns, "figure_kwargs": figure}
        if self.count > (rcParams["plot.max_subplots"] or self.count):
            raise CalibrationError(
                f"This plot has {self.count} panels, more than az.rcParams['plot.max_subplots']. "
                "Choose fewer with var_names, or raise that limit."
            )
        return PlotCollection.wrap(self._data, backend=self.name, **options)

    def style(self, method: str) -> dict[str, Any]:
        """Return a method's colour, dash pattern and line width."""
        color, dash, width = _STYLES[method]
        dashes = self.backend.get_default_aes("linestyle", 4)
        return {"color": color, "linestyle": dashes[dash], "width": width}

    def options(self, visual: str, **defaults: Any) -> dict[str, Any] | None:
        """Return the defaults under the user's choices, or None if the visual is switched off."""
        chosen = self._visuals.get(visual, {})
        return None if chosen is False else defaults | (dict(chosen) if chosen is not True else {})

    def draw(
        self, visual: str, function: Callable[..., Any], key: str | None = None, **defaults: Any
    ) -> None:
        """Call `function(index, target, **options)` on each panel, and keep what it returns."""
        options = self.options(key or visual, **defaults)
        if options is None:
            return

        def on_panel(panel: xr.DataArray, target: Any, **aesthetics: Any) -> Any:
            artist = np.empty((), dtype=object)
            artist[()] = function(int(panel), target, **(options | aesthetics))
            return artist

        self.collection.map(on_panel, visual, data=self._data)

    def lines(self, visual: str, data: Series, key: str | None = None, **style: Any) -> None:
        """Draw a line in each panel for which `data` gives its x and y."""
        self.draw(visual, self._with(self.backend.line, data), key, **style)

    def band(self, data: Series, visual: str = "band", **style: Any) -> None:
        """Shade between the lower and the upper y that `data` gives after x."""
        self.draw(visual, self._with(self.backend.fill_between_y, data), "band", **style)

    def markers(self, visual: str, x: Any, y: Any, key: str, **style: Any) -> None:
        """Draw `points` in the only panel."""
        self.draw(visual, self._with(self.points, fixed(x, y)), key, **style)

    @staticmethod
    def _with(function: Callable[..., Any], data: Series) -> Callable[..., Any]:
        return lambda index, target, **options: (
            None if (series := data(index)) is None else function(*series, target, **options)
        )

    def points(self, x: Any, y: Any, target: Any, shape: str, size: float, **options: Any) -> Any:
        """Draw markers of a shape (o, <, >, ^, v or |) and a diameter in points."""
        arrows = {"^": "up", "<": "left", "v": "down", ">": "right"}
        names = {
            "bokeh": {"o": "circle", **dict.fromkeys(arrows, "triangle")},
            "plotly": {"o": "circle", **{key: f"triangle-{way}" for key, way in arrows.items()}},
        }
        if self.name == "bokeh" and shape in arrows:
            options["angle"] = list(arrows).index(shape) * np.pi / 2
        marker = names.get(self.name, {}).get(shape, shape)
        size = 1.4 * size if self.name == "bokeh" else size**2
        return self.backend.scatter(x, y, target, **({"marker": marker, "size": size} | options))

    def literal(self, text: str) -> str:
        """Keep a backend from reading a user's label as mathematics or HTML."""
        if self.name == "matplotlib":
            return text.replace("$", r"\$")
        if self.name == "plotly":
            return html.escape(text, quote=False).replace("$", "&#36;")
        return text.replace("$$", "$\u200b$").replace("\\", "\\\u200b")

    def label_axes(
        self, titles: Sequence[str] | None, x: Sequence[str | None], y: str | None
    ) -> None:
        """Write each panel's title and x label, and the y label of each row."""

        def write(function: Any, texts: Any, index: int, target: Any, **options: Any) -> Any:
            content = options.pop("text", None) or self.literal(texts[index] or "")
            return function(content, target, **options)

        def ylabel(index: int, target: Any, text: str, **options: Any) -> Any:
            return None if index % self.columns else self.backend.ylabel(text, target, **options)

        for visual, texts in (("title", titles), ("xlabel", x)):
            if texts is not None:
                self.draw(visual, partial(write, getattr(self.backend, visual), texts))
        if y is not None:
            self.draw("ylabel", ylabel, text=self.literal(y))

    def limits(self, x: Sequence[tuple[float, float]] | None, y: tuple[float, float]) -> None:
        """Fix the axes' ranges, and make the y axis logarithmic if that was asked."""

        def on_panel(panel: xr.DataArray, target: Any, **_: Any) -> None:
            if self._log and self.name == "matplotlib":
                target.set_yscale("log")
            if self._log and self.name == "plotly":
                target.update_yaxes(type="log")
            if x is not None:
                self.backend.xlim(x[int(panel)], target)
            exponents = self._log and self.name == "plotly"
            self.backend.ylim(tuple(np.log10(y)) if exponents else y, target)
            if self.name == "matplotlib" and x is not None:
                target.locator_params(axis="x", nbins=5 if self.count > 1 else 8)

        self.collection.map(on_panel, data=self._data, store_artist=False)

    def legend(
        self, methods: Sequence[str] | Mapping[str, str], guides: Mapping[str, Any] | None = None
    ) -> None:
        """Add one legend for the whole figure: the methods, then other line styles by label."""
        names = methods if isinstance(methods, Mapping) else NAMES
        entries = {names[method]: self.options(method, **self.style(method)) for method in methods}
        entries |= guides or {}
        shown = {label: style for label, style in entries.items() if style is not None}
        placement: dict[str, dict[str, Any]] = {
            "matplotlib": {
                "loc": "outside upper center",
                "ncols": len(shown) if 1.4 * len(shown) < self._width else -(-len(shown) // 2),
                "frameon": False,
                "handlelength": 2.6,
            },
            # Bokeh clips a legend to the one panel that holds it.
            "bokeh": {"side": "above", "ncols": 3, "legend_target": (0, 0)},
        }
        options = self.options("legend", **placement.get(self.name, {}))
        if options is None or self._has_legend or self.name == "none":
            return
        styles = [
            {key: style[key] for key in ("color", "linestyle", "width") if key in style}
            for style in shown.values()
        ]
        legend = np.empty((), dtype=object)
        legend[()] = self.backend.legend(
            self.collection, styles, list(shown), update_visuals=False, **options
        )
        self.collection.viz["legend/method"] = xr.DataArray(legend)


def _columns(count: int) -> int:
    return (
        count if count <= 3 else 2 if count == 4 else 3 if count in (5, 6, 9) else 4 + (count > 16)
    )


def fixed(*series: Any) -> Series:
    """Return the same data for every panel."""
    return lambda _: series


def labelled(scalar: Scalar, labeller: Any) -> str:
    """Return a scalar's label as an ArviZ labeller writes it."""
    selection = dict(scalar.coords)
    positions = dict(zip(selection, scalar.position, strict=True))
    return str((labeller or BaseLabeller()).make_label_flat(scalar.variable, selection, positions))


def padded(values: Any, share: float = 0.04) -> tuple[float, float]:
    """Return a range that holds the finite values with a margin."""
    finite = np.asarray(values, dtype=float)
    finite = finite[np.isfinite(finite)]
    low, high = float(finite.min()), float(finite.max())
    margin = share * (high - low or abs(high) or 1.0)
    return low - margin, high + margin

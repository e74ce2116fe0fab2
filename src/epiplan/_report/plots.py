"""One style of figure, for the report, the notebook and the interactive page.

Figures are kept as Plotly's plain specifications, which are far quicker to make than its objects.
Give every label as it is: all text is escaped on the way out.
"""

import html
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import date
from itertools import cycle
from typing import Any, Self

import numpy as np

# Told apart with any common colour blindness. Red is kept for limits and grey for what is in the background.
COLORS = ("#1667b1", "#e08a00", "#00896b", "#a855a0", "#4aa8d8", "#8a6d1d", "#5b4bc4", "#7c9a1e")
BLUE, RED, GREY, INK = COLORS[0], "#c22e2e", "#8a94a0", "#1d2733"
FONT = "system-ui, -apple-system, 'Segoe UI', Roboto, 'Helvetica Neue', Arial, sans-serif"

Spec = dict[str, Any]
Values = Any  # a list, an array or a pandas column, of numbers, dates or labels


def when(days: Values, start: date | None) -> Any:
    """Days as positions on a time axis: dates if there is a calendar."""
    elapsed = np.asarray(days, dtype=float)
    if start is None:
        return elapsed
    return np.datetime64(start, "m") + np.round(elapsed * 1440).astype("timedelta64[m]")


class Plot:
    """One pair of axes. The drawing methods return the plot, so they chain.

    Traces of the same name share a colour and a legend entry across a chart; unnamed ones have no entry.
    """

    def __init__(
        self,
        title: str = "",
        *,
        x: str = "",
        y: str = "",
        log: bool = False,
        percent: bool = False,
        zero: bool = True,
        height: int | None = None,
    ) -> None:
        self.title, self.height = title, height
        self.traces: list[Spec] = []
        axis = {"automargin": True, "zeroline": False, "exponentformat": "B", "minexponent": 4}
        self.layout: Spec = {
            "xaxis": axis | {"title": {"text": x}, "showgrid": False, "linecolor": GREY, "ticks": "outside"},
            "yaxis": axis | {"title": {"text": y}, "gridcolor": "#e8ecf0"},
            "hovermode": "x unified",
            "shapes": [],
            "annotations": [],
        }
        self.layout["xaxis"] |= {"showline": True, "tickcolor": GREY, "ticklen": 4}
        self.layout["yaxis"] |= {"separatethousands": True, "ticklabelstandoff": 4}
        self.layout["yaxis"] |= {"rangemode": "tozero" if zero else "normal"}
        self.layout["yaxis"] |= {"type": "log", "exponentformat": "power"} if log else {}
        self.layout["yaxis"] |= {"tickformat": ".0%", "hoverformat": ".1%"} if percent else {}

    @classmethod
    def over_time(cls, title: str, start: date | None, **style: Any) -> Self:
        """A plot whose x values come from `when`."""
        plot = cls(title, x="" if start else "Day", **style)
        plot.layout["xaxis"] |= {"tickangle": 0} | (_DATE_TICKS if start else {})
        return plot

    def add(self, **trace: Any) -> Self:
        """Any Plotly trace."""
        self.traces.append(trace)
        return self

    def line(
        self,
        x: Values,
        y: Values,
        name: str = "",
        *,
        color: str | None = None,
        dash: str = "solid",
        step: bool = False,
        width: float = 2.2,
    ) -> Self:
        line = {"color": color, "dash": dash, "width": width, "shape": "hv" if step else "linear"}
        return self.add(type="scatter", mode="lines", x=x, y=y, name=name, line=line)

    def points(
        self,
        x: Values,
        y: Values,
        name: str = "",
        *,
        color: str | None = None,
        size: float = 5,
        symbol: str = "circle",
        labels: Sequence[str] | None = None,
    ) -> Self:
        marker = {"color": color, "size": size, "symbol": symbol}
        self.add(type="scatter", mode="markers", x=x, y=y, name=name, marker=marker)
        if labels:
            self.traces[-1] |= {"mode": "markers+text", "text": labels, "textposition": "top center"}
            self.traces[-1] |= {"cliponaxis": False}
        return self

    def band(
        self,
        x: Values,
        low: Values,
        high: Values,
        name: str = "",
        *,
        color: str = BLUE,
        opacity: float = 0.18,
    ) -> Self:
        edge = {"type": "scatter", "mode": "lines", "x": x, "line": {"width": 0, "color": color}}
        self.add(**edge, y=low, name="", hoverinfo="skip")
        return self.add(
            **edge, y=high, name=name, hoverinfo="skip", fill="tonexty", fillcolor=_faded(color, opacity)
        )

    def limit(self, x: Values, y: Values, name: str = "Limit") -> Self:
        """A bound: one number, or one for each x."""
        return self.line(x, np.broadcast_to(y, np.shape(x)), name, color=RED, dash="dash", width=1.6)

    def bars(
        self, labels: Sequence[str], values: Values, name: str = "", *, color: str | None = None
    ) -> Self:
        """Horizontal bars, top to bottom; further calls stack on them."""
        self.layout |= {"barmode": "relative", "hovermode": "closest", "bargap": 0.35}
        self.layout["yaxis"] |= {"type": "category", "autorange": "reversed", "showgrid": False}
        self.layout["yaxis"] |= {"ticksuffix": " "}
        self.layout["xaxis"] |= {"showgrid": True, "gridcolor": "#e8ecf0"}
        self.height = self.height or 60 + 32 * len(labels)
        return self.add(type="bar", orientation="h", x=values, y=labels, name=name, marker={"color": color})

    def heatmap(self, x: Values, y: Values, z: Values, label: str = "") -> Self:
        """`z[row][column]`, with rows along y."""
        self.layout["hovermode"] = "closest"
        self.layout["yaxis"] |= {"rangemode": "normal", "showgrid": False}
        bar = {"title": {"text": label, "side": "right"}, "thickness": 12, "outlinewidth": 0}
        return self.add(type="heatmap", x=x, y=y, z=z, name="", colorscale=_SHADES, colorbar=bar)

    def mark(self, x: Any, label: str = "") -> Self:
        """A vertical line, such as the day on which decisions begin."""
        line = {"color": GREY, "width": 1, "dash": "dot"}
        self.layout["shapes"].append({"type": "line", "x0": x, "x1": x, "line": line} | _FULL_HEIGHT)
        if label:
            place = {"x": x, "xref": "x", "y": 1, "yref": "y domain", "xanchor": "left", "yanchor": "top"}
            self.layout["annotations"].append(place | {"text": label, "showarrow": False})
        return self

    def shade(self, x0: Any, x1: Any, color: str = GREY) -> Self:
        """A stretch of the x axis."""
        fill = {"fillcolor": _faded(color, 0.12), "line": {"width": 0}, "layer": "below"}
        self.layout["shapes"].append({"type": "rect", "x0": x0, "x1": x1} | fill | _FULL_HEIGHT)
        return self


_SHADES = [[0, "#f4f8fc"], [0.5, "#5fa3d8"], [1, "#0b3766"]]
_FULL_HEIGHT: Spec = {"xref": "x", "yref": "y domain", "y0": 0, "y1": 1}
_FOUR_WEEKS_IN_MILLISECONDS = 28 * 86_400_000
_DATE_TICKS: Spec = {
    "hoverformat": "%-d %b %Y",
    "tickformatstops": [
        {"dtickrange": [None, _FOUR_WEEKS_IN_MILLISECONDS], "value": "%-d %b\n%Y"},
        {"dtickrange": ["M1", "M11"], "value": "%b\n%Y"},
    ],
}
_STYLE: Spec = {
    "font": {"family": FONT, "size": 12, "color": "#46525f"},
    "paper_bgcolor": "white",
    "plot_bgcolor": "white",
    "hoverlabel": {"namelength": -1},
}


@dataclass(frozen=True)
class Key:
    """An entry of a legend; `kind` is solid, dash, dot, point or area."""

    name: str
    color: str
    kind: str


class Chart:
    """One plot, or small multiples that share a legend and reflow with the width of the page."""

    def __init__(self, plots: Plot | Iterable[Plot], caption: str = "", *, stacked: bool = False) -> None:
        self.plots = [plots] if isinstance(plots, Plot) else list(plots)
        self.caption = caption
        many = len(self.plots)
        self.columns = 1 if stacked or many == 1 else 2 if many in (2, 4) else 3 if many <= 9 else 4
        self.legend = _coloured([trace for plot in self.plots for trace in plot.traces])

    def height(self, plot: Plot) -> int:
        return plot.height or (
            300 if len(self.plots) == 1 else {1: 220, 2: 240, 3: 190, 4: 150}[self.columns]
        )

    def spec(self, plot: Plot) -> Spec:
        """One of the plots as JSON for plotly.js. Its title and the legend are left to the page."""
        frame = {
            "showlegend": False,
            "margin": {"l": 48, "r": 12, "t": 8, "b": 28},
            "height": self.height(plot),
        }
        traces = [_evenly(trace) for trace in plot.traces]
        spec: Spec = _plain({"data": traces, "layout": _STYLE | frame | plot.layout})
        if any(isinstance(trace.get("x0"), str) for trace in traces):
            spec["layout"]["xaxis"]["type"] = "date"
        return spec

    def figure(self) -> Any:
        """The whole chart as one Plotly figure."""
        from plotly.subplots import make_subplots

        rows = math.ceil(len(self.plots) / self.columns)
        height = rows * (max(map(self.height, self.plots)) + 50)
        titles = [_plain(plot.title) or " " for plot in self.plots]
        figure = make_subplots(
            rows, self.columns, subplot_titles=titles, vertical_spacing=min(70 / height, 1 / rows)
        )
        figure.update_annotations(font_size=13)
        unseen = {_plain(key.name) for key in self.legend}
        for index, plot in enumerate(self.plots):
            cell = {"row": index // self.columns + 1, "col": index % self.columns + 1}
            layout = _plain(plot.layout)
            for trace in _plain(plot.traces):
                name = trace.get("name", "")
                figure.add_trace(trace | {"legendgroup": name, "showlegend": name in unseen}, **cell)
                unseen.discard(name)
            figure.update_xaxes(layout.pop("xaxis"), **cell).update_yaxes(layout.pop("yaxis"), **cell)
            for shape in layout.pop("shapes"):
                figure.add_shape(shape, **cell)
            for annotation in layout.pop("annotations"):
                figure.add_annotation(annotation, **cell)
            figure.update_layout(layout)
        return figure.update_layout(_STYLE, template="none", height=height + 60, margin={"t": 40, "b": 40})


def _coloured(traces: list[Spec]) -> list[Key]:
    """Give a colour to each trace that has none, by its name, and return the legend."""
    styles = [(trace, style) for trace in traces if (style := trace.get("line") or trace.get("marker"))]
    taken = [style.get("color") for trace, style in styles if "fill" not in trace and trace.get("name")]
    spare = cycle([color for color in COLORS if color not in taken] or COLORS)
    legend: dict[str, Key] = {}
    for trace, style in styles:
        name = trace.get("name", "")
        if style.get("color") is None:
            style["color"] = legend[name].color if name in legend else next(spare) if name else BLUE
        if name and name not in legend and isinstance(style["color"], str):
            area = "fill" in trace or trace["type"] == "bar"
            kind = "area" if area else style.get("dash", "solid") if "line" in trace else "point"
            legend[name] = Key(name, trace.get("fillcolor", style["color"]), kind)
    return list(legend.values())


def _evenly(trace: Spec) -> Spec:
    """Evenly spaced dates as a start and a step in milliseconds, which is shorter and quicker to draw."""
    x = trace.get("x")
    if trace.get("type") != "scatter" or not isinstance(x, np.ndarray) or x.dtype.kind != "M" or len(x) < 3:
        return trace
    steps = np.diff(x) / np.timedelta64(1, "ms")
    if np.ptp(steps):
        return trace
    rest = {key: item for key, item in trace.items() if key != "x"}
    return rest | {"x0": str(np.datetime_as_string(x[0], "m")), "dx": int(steps[0])}


def _faded(color: str, opacity: float) -> str:
    return f"rgba({','.join(str(part) for part in bytes.fromhex(color[1:]))},{opacity})"


def _plain(value: Any) -> Any:
    """Nested lists and dicts for JSON, with short numbers, and text that Plotly will not read as markup."""
    if isinstance(value, str):
        return html.escape(value, quote=False)
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, date):
        return value.isoformat()
    if isinstance(value, float):
        return float(f"{value:.7g}") if math.isfinite(value) else None
    if hasattr(value, "__array__"):
        array = np.asarray(value)
        if array.dtype.kind == "M":
            whole_days = np.all(array == array.astype("datetime64[D]"))
            return np.datetime_as_string(array, "D" if whole_days else "m").tolist()
        if array.dtype.kind == "f" and array.ndim == 1:
            return [float(f"{item:.7g}") if math.isfinite(item) else None for item in array.tolist()]
        return _plain(array.tolist())
    return [_plain(item) for item in value] if isinstance(value, list | tuple | range) else value

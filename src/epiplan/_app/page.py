"""The page as a Shiny app. The browser sends the state of every dial, and is sent what has changed."""

from collections.abc import Iterator
from importlib.resources import files
from typing import Any

import jinja2
from plotly.offline import get_plotlyjs
from shiny import App, Inputs, Outputs, Session, reactive, render, ui
from starlette.responses import PlainTextResponse, Response

from epiplan import _words as words
from epiplan._app.dials import MOST_PERIODS
from epiplan._app.visit import EVERY_STATE, Exhibit, Visit, title
from epiplan._report.render import asset

_DOWNLOADS = {
    "best_plan": "policy.csv",
    "best_report": "report.html",
    "your_plan": "your-policy.csv",
    "your_report": "your-report.html",
    "stress_report": "stress.html",
    "scenario": "scenario.toml",
}
_LOOPBACK = ("127.0.0.1", "localhost", "::1")


def application(exhibit: Exhibit, host: str) -> Any:
    def serve(input: Inputs, output: Outputs, session: Session) -> None:
        visit, presses = Visit(exhibit), reactive.value(0)
        session.on_ended(visit.leave)

        @reactive.effect
        async def _show() -> None:
            presses()
            for news in filter(None, visit.news(input.state())):
                await session.send_custom_message("news", news)
            if visit.busy:
                reactive.invalidate_later(0.25)

        @reactive.effect(priority=-1)
        @reactive.event(input.press)
        def _press() -> None:
            visit.start("plan" if input.press() == "plan" else "stress")
            presses.set(presses() + 1)

        def offer(link: str, name: str) -> None:
            def content() -> Iterator[bytes]:
                yield visit.file(name).encode()

            output(id=link, suspend_when_hidden=False)(render.download_link(filename=name)(content))

        for link, name in _DOWNLOADS.items():
            offer(link, name)

    return _guarded(App(_document(exhibit), serve), host in _LOOPBACK)


def _own(name: str) -> str:
    return files("epiplan._app").joinpath("assets", name).read_text(encoding="utf-8")


def _document(exhibit: Exhibit) -> Any:
    model, tags = exhibit.model, ui.tags
    template = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined).from_string(
        _own("explore.html.jinja")
    )
    body = template.render(
        exhibit=exhibit,
        model=model,
        words=words,
        title=title,
        every_state=EVERY_STATE,
        most_periods=MOST_PERIODS,
    )
    head = tags.head(
        tags.meta(name="viewport", content="width=device-width, initial-scale=1"),
        tags.title(f"{model.scenario.title} · Explore"),
        tags.link(rel="icon", href="data:,"),
        tags.style(ui.HTML(asset("report.css") + _own("explore.css"))),
    )
    scripts = tags.script(src="plotly.js"), tags.script(ui.HTML(asset("report.js") + _own("explore.js")))
    return tags.html(head, tags.body(ui.HTML(body), *scripts), lang="en")


def _guarded(app: Any, loopback: bool) -> Any:
    """Serve Plotly, and keep other sites from reaching the page through a visitor's browser."""
    from urllib.parse import urlsplit

    plotly = Response(get_plotlyjs(), media_type="text/javascript")

    async def guard(scope: Any, receive: Any, send: Any) -> None:
        headers = {key.decode(): value.decode("latin-1") for key, value in scope.get("headers", ())}
        host, origin = headers.get("host", ""), headers.get("origin")
        foreign = origin is not None and urlsplit(origin).netloc != host
        if scope["type"] != "lifespan" and (
            foreign or (loopback and urlsplit(f"//{host}").hostname not in _LOOPBACK)
        ):
            if scope["type"] == "websocket":
                await send({"type": "websocket.close"})
            else:
                await PlainTextResponse("Open the address that epiplan printed.", 403)(scope, receive, send)
        else:
            await (plotly if scope.get("path") == "/plotly.js" else app)(scope, receive, send)

    return guard

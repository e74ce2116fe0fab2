// Draws each .plot from its data-spec, a few at a time so that a long report can be read meanwhile.
const epiplan = (() => {
  const config = { displayModeBar: false, responsive: true };
  // Dragging to zoom would take over scrolling on a touch screen.
  const dragmode = matchMedia("(pointer: coarse)").matches ? false : "zoom";
  const waiting = () => [...document.querySelectorAll(".plot[data-spec]")].filter((plot) => !plot.closest("details:not([open])"));

  function draw(plot, spec) {
    plot.removeAttribute("data-spec");
    return Plotly.react(plot, spec.data, { ...spec.layout, dragmode }, config);
  }

  function drawWaiting(milliseconds = 50) {
    const end = performance.now() + milliseconds;
    for (const plot of waiting()) {
      if (performance.now() > end) return setTimeout(drawWaiting);
      draw(plot, JSON.parse(plot.dataset.spec));
    }
  }

  function refit() {
    for (const plot of document.querySelectorAll(".js-plotly-plot")) Plotly.relayout(plot, { autosize: true });
  }

  document.addEventListener("toggle", () => drawWaiting(), true);
  addEventListener("beforeprint", () => {
    for (const details of document.querySelectorAll("details")) details.open = true;
    document.body.classList.add("printing");
    drawWaiting(Infinity);
    refit();
  });
  addEventListener("afterprint", () => {
    document.body.classList.remove("printing");
    refit();
  });
  drawWaiting();
  return { draw, drawWaiting };
})();

// Predictions along one feature.
import { byId, titled } from "./elements.js";
import { axis, COLOURS, draw, labelled, logarithmic, plain, probabilityAxis } from "./plots.js";
import { INTERVALS, quantileAt } from "./summary.js";

const SHADE = "rgba(31, 95, 168, 0.18)";
const SYMBOLS = { "<": "triangle-down", ">": "triangle-up" };

export async function drawWhatIf({ points, cause }, feature, outcome) {
  const values = points.map((point) => point.value);
  const x = feature.levels ? values.map((_, place) => place) : values;
  const spansDecades = !feature.levels && x[0] > 0 && x.at(-1) / x[0] > 1000;
  const xaxis = () => axis(titled(feature), feature.levels ? labelled(feature.level_labels?.slice(0, values.length) ?? values) : feature.type === "date" ? { type: "date" } : spansDecades && logarithmic(x[0], x.at(-1)));
  const mode = feature.levels ? "markers" : "lines+markers";
  const curves = points[0].probabilities.map(({ threshold }, t) => ({
    x,
    y: points.map((point) => point.probabilities[t].probability),
    name: plain(cause ? `${cause} ${threshold}` : threshold),
    mode,
    marker: { color: COLOURS[t % COLOURS.length], size: feature.levels ? 9 : 5 },
    hovertemplate: "%{y:.0%}",
  }));
  byId("along-figure").hidden = curves.length === 0;
  byId("fan-figure").hidden = cause !== null; // One cause has no quantiles.
  if (cause === null) await drawFan(points, feature, outcome, { x, xaxis: xaxis(), mode });
  if (curves.length) await draw("along", curves, { xaxis: xaxis(), yaxis: probabilityAxis("Probability"), showlegend: true });
}

function drawFan(points, feature, outcome, { x, xaxis, mode }) {
  const traces = fanTraces(points, outcome, { x, mode, isContinuous: !feature.levels });
  return draw("fan", traces, { xaxis, yaxis: outcomeAxis(points, outcome), showlegend: false, barmode: "overlay" });
}

const heights = (points, outcome, level) =>
  points.map((point) => quantileAt(point, level).value).map((value) => outcome.levels?.indexOf(value) ?? value);

// The prediction intervals and the median. Levels have no order, so nothing is drawn between them.
export function fanTraces(points, outcome, { x, mode, isContinuous }) {
  const bands = INTERVALS.map(([, low, high]) => {
    const [lower, upper] = [low, high].map((level) => heights(points, outcome, level));
    return isContinuous
      ? { x: [...x, ...x.toReversed()], y: [...upper, ...lower.toReversed()], mode: "none", fill: "toself", fillcolor: SHADE, hoverinfo: "skip" }
      : { type: "bar", x, base: lower, y: upper.map((top, k) => top - lower[k]), width: x.length > 1 ? 0.5 : undefined, marker: { color: SHADE }, hoverinfo: "skip" };
  });
  const medians = points.map((point) => quantileAt(point, 0.5));
  const marker = { color: COLOURS[0], size: 7, symbol: medians.map(({ comparator }) => SYMBOLS[comparator] ?? "circle") };
  return [...bands, { x, y: heights(points, outcome, 0.5), mode, marker, text: medians.map(({ text }) => plain(text)), hoverinfo: "x+text" }];
}

export function outcomeAxis(points, outcome, others = []) {
  const all = [...heights(points, outcome, 0.05), ...heights(points, outcome, 0.95), ...others].filter((value) => value > 0);
  const scale = outcome.scale === "log10" && logarithmic(Math.min(...all), Math.max(...all));
  return axis(titled(outcome), outcome.levels ? labelled(outcome.levels) : scale);
}

// Why a prediction differs from a reference's: a sentence or two, and a waterfall.
import { byId, PROFILES, setOptions, titled, withUnit } from "./elements.js";
import { axis, COLOURS, draw, plain } from "./plots.js";
import { eventInWords, percent } from "./summary.js";

const MOST_BARS = 8;
const digits = new Intl.NumberFormat("en", { maximumSignificantDigits: 3, signDisplay: "exceptZero" });

// Each figure that was explained, with how it is written.
function figuresOf(answer, outcome) {
  const chances = answer.probabilities.map((own) => ({
    ...own,
    name: `Chance of ${eventInWords(own.threshold, outcome, answer.cause)}`,
    texts: [own.patient, own.reference].map(percent),
    step: (size) => `${size < 0 ? "-" : "+"}${Math.abs(100 * size).toFixed(1)} points`,
    axis: axis("Probability", { tickformat: "~%" }),
  }));
  const medians = answer.quantiles.map((own) => ({
    ...own,
    name: "Median",
    texts: [own.patient_text, own.reference_text].map((text) => withUnit(text, outcome.unit)),
    step: (size) => withUnit(digits.format(size), outcome.unit),
    axis: axis(titled(outcome)),
  }));
  return [...chances, ...medians];
}

function valueOf(feature, value) {
  if (value === null || value === undefined) return feature.history ? "no result" : "unknown";
  return feature.level_labels?.[feature.levels.indexOf(value)] ?? value.toLocaleString("en", { useGrouping: Math.abs(value) >= 1e4, maximumSignificantDigits: 15 });
}

function sentences(figure, parts, [patient, reference], isSampled) {
  if (figure.why_not) return figure.why_not;
  if (parts.length === 0) return `No feature sets ${patient} apart from ${reference} here. Change a value to see what it contributes.`;
  const named = ({ label, values, size }) => `${label} (${values[0]}, against ${values[1]}: ${figure.step(size)})`;
  const error = Math.max(...figure.contributions.map(({ standard_error }) => standard_error));
  return [
    `The ${figure.name[0].toLowerCase()}${figure.name.slice(1)} is ${figure.texts[0]} for ${patient}, and ${figure.texts[1]} for ${reference}.`,
    `The largest contribution is from ${parts.slice(0, 2).map(named).join(", and then ")}.`,
    ...(isSampled ? [`The parts are sampled, with standard errors of up to ${figure.step(error).replace("+", "")}.`] : []),
  ].join(" ");
}

function drawWaterfall(figure, parts, names) {
  const rest = parts.length > MOST_BARS ? parts.slice(MOST_BARS - 1) : [];
  const bars = parts.slice(0, parts.length - rest.length).map(({ label, values, size }) => [`${label}: ${values[0]}`, size]);
  if (rest.length) bars.push([`${rest.length} other features`, rest.reduce((sum, { size }) => sum + size, 0)]);
  let reached = figure.reference;
  const starts = bars.map(([, size]) => (reached += size) - size);
  const [patient, reference] = names.map((name) => name[0].toUpperCase() + name.slice(1));
  const last = bars.length + 1;
  const steps = {
    type: "bar",
    orientation: "h",
    y: bars.map((_, at) => at + 1),
    x: bars.map(([, size]) => size),
    base: starts,
    marker: { color: bars.map(([, size]) => COLOURS[size < 0 ? 0 : 1]) },
  };
  const path = [figure.reference, ...starts.slice(1), figure.patient];
  const joins = { mode: "lines", x: path.flatMap((x) => [x, x, null]), y: path.flatMap((_, at) => [at, at + 1, null]), line: { color: COLOURS[4], width: 1 } };
  const ends = { mode: "markers", x: [figure.reference, figure.patient], y: [0, last], marker: { color: "#1f2937", size: 10 } };
  const rows = { tickvals: [0, ...steps.y, last], range: [last + 0.6, -0.6], showgrid: false };
  const longest = Math.max(14, Math.floor(byId("why").clientWidth / 17));
  const short = (text) => (text.length > longest ? `${text.slice(0, longest - 8)}…${text.slice(-7)}` : text);
  const margin = Math.max(1e-9, (Math.max(...path) - Math.min(...path)) / 25);
  const sizes = [figure.texts[1], ...bars.map(([, size]) => figure.step(size)), figure.texts[0]];
  const traces = [joins, steps, ends, { yaxis: "y2", x: [], y: [] }];
  return draw("waterfall", traces.map((trace) => ({ ...trace, hoverinfo: "skip" })), {
    showlegend: false,
    xaxis: { ...figure.axis, range: [Math.min(...path) - margin, Math.max(...path) + margin] },
    yaxis: axis("", { ...rows, ticktext: [reference, ...bars.map(([label]) => short(label)), patient].map(plain) }),
    yaxis2: axis("", { ...rows, ticktext: sizes.map(plain), overlaying: "y", side: "right" }),
  });
}

export function showWhyNot(text) {
  byId("why-text").textContent = text;
  byId("waterfall-figure").hidden = true;
}

export async function showWhy(answer, model, profiles) {
  const figures = figuresOf(answer, model.outcome);
  if (figures.length === 0) return showWhyNot("Enter a threshold to see what sets this cause's risk apart.");
  const chosen = byId("explained").value;
  const figure = figures.find(({ name }) => name === chosen) ?? figures[0];
  setOptions(byId("explained"), figures.map(({ name }) => [name, name]), figure.name);
  byId("explained").onchange = () => showWhy(answer, model, profiles);

  const parts = (figure.contributions ?? [])
    .filter(({ contribution }) => Math.abs(contribution) > 1e-12)
    .map(({ feature: name, contribution: size }) => {
      const feature = model.features.find((own) => own.name === name);
      return { label: feature.history ? `${feature.label} so far` : feature.label, size, values: [profiles[0], answer.reference].map((own) => valueOf(feature, own[name])) };
    });
  const names = profiles.length > 1 ? PROFILES : ["this patient", "the typical patient"];
  byId("why-text").textContent = sentences(figure, parts, names, answer.method === "sampled");
  byId("why-note").textContent = answer.note;
  byId("waterfall-figure").hidden = parts.length === 0;
  if (parts.length) await drawWaterfall(figure, parts, names);
}

// A patient's history: the table in which it is entered, and its chart with the forecast.
import { byId, element, titled } from "./elements.js";
import { exampleHistory } from "./example.js";
import { fanTraces, outcomeAxis } from "./fan.js";
import { buildInput, readInput, setMessage } from "./form.js";
import { axis, draw, labelled, plain } from "./plots.js";
import { LEVELS } from "./summary.js";

const DAY_MS = 86_400_000;
const FAN_POINTS = 10;
const seriesOf = (model) => model.features.filter(({ history }) => history);
const timeOf = (model) => ({ name: "time", label: model.history.dates ? "Date" : "Time", type: model.history.dates ? "date" : "numeric" });
const columnsOf = (model) => [timeOf(model), ...seriesOf(model).map((feature) => ({ ...feature, nullable: true }))];
const asNumber = (model, time) => (model.history.dates ? Date.parse(time) / DAY_MS : Number(time));
const asTime = (model, number) => (model.history.dates ? new Date(number * DAY_MS).toISOString() : number);

export function buildHistory(model) {
  byId("history-fields").hidden = byId("history-section").hidden = !model.history;
  if (!model.history) return;
  const { dates, horizon } = model.history;
  byId("history-head").replaceChildren(...columnsOf(model).map((column) => element("th", { scope: "col" }, titled(column))));
  byId("history-rows").replaceChildren();
  exampleHistory(model).forEach((entry) => addEntry(model, entry));
  byId("horizon").value = model.example_request.horizon ?? "";
  byId("horizon-range").textContent = [horizon?.join(" to "), dates ? "days" : ""].join(" ");
  Object.assign(byId("as-of"), { type: dates ? "date" : "text", value: "" });
}

export function addEntry(model, entry = {}) {
  const visit = byId("history-rows").children.length + 1;
  const cell = (column) => {
    const input = buildInput(column, entry[column.name], { "aria-label": `${column.label}, visit ${visit}` });
    input.removeAttribute("placeholder");
    return element("td", {}, input);
  };
  byId("history-rows").append(element("tr", {}, ...columnsOf(model).map(cell)));
}

// The fields of a request. A row that is blank throughout is left out.
export function readHistory(model) {
  if (!model.history) return {};
  const columns = columnsOf(model);
  const history = [...byId("history-rows").children]
    .map((row) => columns.map((column, at) => [column.name, readInput(column, row.children[at].firstChild)]))
    .map((cells) => Object.fromEntries(cells.filter(([, value]) => value !== null)))
    .filter((entry) => Object.keys(entry).length);
  const times = { horizon: readInput({}, byId("horizon")), as_of: readInput(columns[0], byId("as-of")) };
  return { history, ...Object.fromEntries(Object.entries(times).filter(([, value]) => value !== null)) };
}

export function showHistoryMessages(model, errors, warnings = []) {
  if (!model.history) return;
  const about = (name) => errors.filter(({ field }) => field.split(".")[0] === name);
  const inEntry = ({ field, message }) => field.replace(/^history\.?(?:(\d+)\.(.*))?$/s, (_, at, name) => (at ? `Visit ${Number(at) + 1}, ${name}: ` : "")) + message;
  const show = (id, refusal, names) => setMessage(id, refusal || warnings.filter(({ feature }) => names.includes(feature)).map(({ message }) => message).join(" "), Boolean(refusal));
  show("history", about("history").map(inEntry).join(" "), [model.history.time_feature ?? "", ...seriesOf(model).map(({ name }) => name)]);
  show("horizon", about("horizon")[0]?.message, ["horizon"]);
  setMessage("as-of", about("as_of")[0]?.message);
}

// The entries up to `as_of` in the order of time, that time itself, and the age of the last result.
function timeline(model, { history, as_of }) {
  const dated = history.map((entry) => ({ ...entry, time: asNumber(model, entry.time) })).toSorted((a, b) => a.time - b.time);
  const now = as_of === undefined ? dated.at(-1).time : asNumber(model, as_of);
  const entries = dated.filter((entry) => entry.time <= now && Object.keys(entry).length > 1);
  return { entries, now, gap: model.history.landmark_column ? 0 : now - entries.at(-1).time };
}

export function lastResults(model, asked) {
  return model.history ? Object.assign({}, ...timeline(model, asked).entries) : {};
}

async function forecast(model, features, asked, gap, askBatch) {
  const [least, most] = model.history.horizon;
  const even = Array.from({ length: FAN_POINTS }, (_, k) => least + ((most - least) * k) / (FAN_POINTS - 1) - gap);
  const horizons = [...new Set([...even, asked.horizon ?? even[0]])].toSorted((a, b) => a - b);
  const predictions = await askBatch({ patients: horizons.map((horizon) => ({ ...asked, features, horizon })), quantiles: LEVELS, thresholds: [] });
  return predictions.map((one, at) => ({ ...one, horizon: horizons[at] })).filter(({ error }) => !error);
}

export async function drawHistory(model, features, asked, askBatch) {
  if (!model.history) return;
  const { outcome } = model;
  const { entries, now, gap } = timeline(model, asked);
  const points = outcome.is_time ? [] : await forecast(model, features, asked, gap, askBatch);
  const series = seriesOf(model);
  const shown = outcome.is_time ? (series.find(({ name }) => name === byId("varied").value) ?? series[0]) : series.find(({ name }) => name === model.history.outcome_feature);
  const results = entries.filter((entry) => shown && shown.name in entry);
  const texts = results.map((entry) => String(entry[shown.name]));
  const levels = outcome.is_time ? shown.levels : outcome.levels;
  const heights = texts.map((text) => (levels ? levels.indexOf(text) : Number.parseFloat(text.replace(/^[<>= ]+/, ""))));
  const symbol = texts.map((text) => ({ "<": "triangle-down", ">": "triangle-up" })[text[0]] ?? "circle");
  const past = { name: "Results", x: results.map(({ time }) => asTime(model, time)), y: heights, text: texts.map(plain), hoverinfo: "x+text", mode: "lines+markers", marker: { color: "#1f2937", size: 7, symbol } };
  const fan = points.length ? fanTraces(points, outcome, { x: points.map(({ horizon }) => asTime(model, now + horizon)), mode: "lines+markers", isContinuous: points.length > 1 }) : [];
  const yaxis = outcome.is_time ? axis(titled(shown), levels && labelled(levels)) : outcomeAxis(points, outcome, heights);
  byId("history-caption").textContent = outcome.is_time
    ? "The results so far. The risk from now on is in the next chart."
    : "The results so far, and then the predicted median with the 50%, 80% and 90% prediction intervals over the horizon. A triangle is beyond a limit.";
  await draw("history-plot", [past, ...fan], { xaxis: axis(timeOf(model).label, model.history.dates && { type: "date" }), yaxis, showlegend: false, barmode: "overlay" });
}

// The explorer's flow: pick a model, fill in its form, and show what the API answers.
import { asCurl, call, hasKey, modelPath, Refusal, send, useKey } from "./api.js";
import { drawCdf } from "./cdf.js";
import { byId, element, PROFILES, setOptions } from "./elements.js";
import { examplePatient } from "./example.js";
import { drawWhatIf } from "./fan.js";
import { buildForm, readEventFree, readProfiles, readThresholds, setMessage, showMessages } from "./form.js";
import { addEntry, buildHistory, drawHistory, lastResults, readHistory, showHistoryMessages } from "./history.js";
import { LEVELS, summaryCard } from "./summary.js";
import { showWhy, showWhyNot } from "./why.js";

const TYPING_PAUSE_MS = 350;
let models = [];
let model = null; // the chosen version's description
let fields = []; // its features that have no history
let turn = 0; // counts changes, so that a slow answer never covers a newer one
let typing = 0;

class Outdated extends Error {}

function markOutdated() {
  clearTimeout(typing);
  byId("results").ariaBusy = "true";
  return ++turn;
}

// Runs a step with an `ask` that gives up once something else has changed.
async function run(step) {
  const mine = markOutdated();
  const ask = async (path, body) => {
    const answer = await call(path, body);
    if (mine !== turn) throw new Outdated();
    return answer;
  };
  showProblem("");
  try {
    await step(ask);
  } catch (error) {
    if (mine === turn) showRefusal(error);
  }
  if (mine === turn) byId("results").ariaBusy = "false";
}

function showProblem(text) {
  Object.assign(byId("problem"), { textContent: text, hidden: text === "" });
}

function showRefusal(error) {
  byId("results").hidden = true;
  const ofThresholds = error.errors?.find(({ field }) => field.startsWith("thresholds"));
  const ofTime = error.errors?.find(({ field }) => field === "event_free_until");
  if (ofThresholds || ofTime || error.errors?.some(({ field }) => field === "horizon")) {
    showHistoryMessages(model, error.errors);
    setMessage("thresholds", ofThresholds?.message);
    setMessage("event-free", ofTime?.message);
  } else if (error.status === 401) {
    showProblem(hasKey() ? "That key was refused." : "");
    byId("key-form").hidden = false;
    byId("key").focus();
  } else {
    showProblem(error instanceof Refusal ? error.message : `The service could not be asked: ${error.message}`);
  }
}

async function listModels(ask) {
  ({ models } = await ask("v1/models"));
  byId("key-form").hidden = true;
  if (models.length === 0) return showProblem("There are no models yet. Train one with `wrf train`.");
  const first = models.find(({ aliases }) => aliases.production) ?? models[0];
  setOptions(byId("model"), models.map(({ name }) => [name, name]), first.name);
  await listVersions(ask);
}

async function listVersions(ask) {
  const { versions, aliases } = models.find(({ name }) => name === byId("model").value);
  const named = (number) => [number, ...Object.keys(aliases).filter((alias) => aliases[alias] === number)].join(" · ");
  setOptions(byId("version"), versions.toReversed().map((n) => [n, named(n)]), aliases.production ?? versions.at(-1));
  await openVersion(ask);
}

async function openVersion(ask) {
  const chosen = { name: byId("model").value, version: byId("version").value };
  const before = model?.name === chosen.name ? readProfiles(fields) : [{}];
  byId("patient").hidden = byId("results").hidden = true;
  const [described, { reports }] = await Promise.all([ask(modelPath(chosen)), ask(modelPath(chosen, "/reports"))]);
  model = described;
  fields = model.features.filter(({ name, history }) => !history && name !== model.history?.time_feature);
  buildHistory(model);
  const importance = reports.length ? (await ask(`v1/reports/${reports.at(-1).id}`)).importance : [];
  const example = await examplePatient(model, fields, importance, batchOf(ask));
  buildForm(fields, before.map((values) => ({ ...example, ...values })));
  byId("thresholds").value = model.outcome.thresholds.join(", ");
  byId("event-free").value = "";
  byId("event-free-field").hidden = !model.outcome.is_time;
  byId("cause-field").hidden = model.outcome.causes.length === 0;
  setOptions(byId("cause"), [["", "Any event"], ...model.outcome.causes.map((cause) => [cause, cause])], "");
  byId("description").textContent = [model.description, ...model.cautions].join(" ");
  byId("outcome").textContent = model.outcome.label;
  byId("report").hidden = reports.length === 0;
  if (reports.length) byId("report").href = `v1/reports/${reports[0].id}/html`;
  byId("explained").replaceChildren();
  byId("drift").href = modelPath(model, "/drift/html");
  const names = model.features.map(({ name, label }) => [name, label]);
  setOptions(byId("varied"), names, importance[0]?.feature ?? names[0][0]);
  byId("explorer").hidden = byId("patient").hidden = false;
  await predict(ask);
}

const batchOf = (ask) => async (body) => (await ask(modelPath(model, "/predict/batch"), { ...body, count_drift: false })).predictions;

async function predict(ask) {
  const profiles = readProfiles(fields);
  const { history, ...times } = readHistory(model);
  const options = { quantiles: LEVELS, thresholds: readThresholds(), ...readEventFree(), ...times };
  const patients = profiles.map((features) => ({ features, history }));
  const askBatch = batchOf(ask);
  setMessage("thresholds");
  setMessage("event-free");
  const predictions = await askBatch({ patients, ...options, cdf: true });
  showMessages(fields, predictions);
  showHistoryMessages(model, predictions.flatMap(({ error }) => error?.errors ?? []), predictions[0].warnings);
  byId("results").hidden = predictions.some(({ error }) => error);
  if (byId("results").hidden) return showProblem("Correct the marked fields to see a prediction.");

  const isCompared = profiles.length > 1;
  byId("summary").replaceChildren(...predictions.map((one, at) => summaryCard(one, model.outcome, at, isCompared)));
  byId("curl").textContent = profiles.map((features) => asCurl(modelPath(model, "/predict"), { features, history, ...options })).join("\n\n");
  await drawCdf(predictions, model.outcome);
  await drawHistory(model, profiles[0], { history, ...times }, askBatch);
  const { quantiles, ...asked } = { ...options, history };
  const cause = byId("cause").value;
  if (cause) asked.cause = cause;
  await askWhy(ask, profiles, asked);

  const feature = model.features.find(({ name }) => name === byId("varied").value);
  const values = feature.levels?.slice(0, 50) ?? null;
  const answer = await ask(modelPath(model, "/what-if"), { features: profiles[0], feature: feature.name, values, ...asked, ...(cause ? {} : { quantiles }) });
  byId("what-if-note").textContent = `${isCompared ? `For ${PROFILES[0]}. ` : ""}${answer.note}`;
  await drawWhatIf(answer, feature, model.outcome);
}

// A prediction stands even if its explanation is refused.
async function askWhy(ask, profiles, asked) {
  const [features, reference = null] = profiles;
  const shown = profiles.map((values) => ({ ...lastResults(model, asked), ...values }));
  try {
    await showWhy(await ask(modelPath(model, "/explain"), { features, reference, ...asked }), model, shown);
  } catch (error) {
    if (!(error instanceof Refusal)) throw error;
    showWhyNot([error.message, ...error.errors.map(({ message }) => message)].join(" "));
  }
}

// A link cannot carry a key, so with one the page is fetched and saved.
async function savePage(event) {
  if (!hasKey()) return;
  event.preventDefault();
  const href = URL.createObjectURL(await (await send(event.target.href)).blob());
  element("a", { href, download: `${model.name}-${model.version}-${event.target.id}.html` }).click();
}

function onSubmit(id, action) {
  byId(id).addEventListener("submit", (event) => {
    event.preventDefault();
    action();
  });
}

onSubmit("patient", () => run(predict));
onSubmit("key-form", () => {
  useKey(byId("key").value);
  byId("key").value = "";
  run(listModels);
});
byId("patient").addEventListener("input", () => {
  markOutdated();
  typing = setTimeout(() => run(predict), TYPING_PAUSE_MS);
});
byId("compare").addEventListener("click", () => {
  const [first, second] = readProfiles(fields);
  buildForm(fields, second ? [first] : [first, first]);
  run(predict);
});
byId("add-visit").addEventListener("click", () => addEntry(model));
byId("model").addEventListener("change", () => run(listVersions));
byId("version").addEventListener("change", () => run(openVersion));
byId("varied").addEventListener("change", () => run(predict));
for (const id of ["report", "drift"]) byId(id).addEventListener("click", (event) => savePage(event).catch(showRefusal));
run(listModels);

// A prediction in words.
import { element, PROFILES, withUnit } from "./elements.js";

export const LEVELS = [0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95];
export const INTERVALS = [[50, 0.25, 0.75], [80, 0.1, 0.9], [90, 0.05, 0.95]];
const WORDS = { "<": "below", "<=": "at most", ">": "above", ">=": "at least" };
const OF_FEATURES = {
  outside_training_range: "A value is outside the training range.",
  feature_unknown: "A value is unknown, so this allows for all that it may be.",
};

export const quantileAt = (prediction, level) => prediction.quantiles.find((q) => q.level === level);

export function splitThreshold(threshold) {
  const [, comparator, operand] = threshold.match(/^([<>]=?)(.*)$/s);
  return { comparator, operand };
}

// A forest's 0 or 1 means that no neighbour differed, not that the outcome is certain.
export function percent(probability) {
  if (probability < 0.01) return "under 1%";
  return probability > 0.99 ? "over 99%" : `${Math.round(100 * probability)}%`;
}

export function eventInWords(threshold, outcome, cause = null) {
  const { comparator, operand } = splitThreshold(threshold);
  const event = comparator[0] === ">" ? `no ${cause ?? "event"}` : (cause ?? (outcome.causes.length ? "any event" : "the event"));
  const ofTime = `${event} ${["<=", ">"].includes(comparator) ? "by" : "before"}`;
  return withUnit(`${outcome.is_time ? ofTime : `being ${WORDS[comparator]}`} ${operand}`, outcome.unit);
}

function inWords({ threshold, probability, bounds, percentile }, outcome, risk = null) {
  const [least, most] = (bounds ?? []).map((bound) => 100 * bound);
  const chance = bounds ? `${Math.floor(least)}% to ${Math.ceil(most)}%` : percent(probability);
  const censoring = outcome.is_time ? (outcome.event ? "The length of follow-up" : "The timing of visits") : "The assay's limit";
  const cause = probability === null ? censoring : "The range of the training results";
  const caveat = bounds ? ` ${cause} allows no closer answer.` : "";
  const rank = percentile === null || bounds ? "" : element("span", { class: "quiet" }, ` That is higher than for ${Math.floor(percentile)}% of the training patients.`);
  return element("li", {}, element("strong", {}, chance), ` chance of ${eventInWords(threshold, outcome, risk)}.${caveat}`, rank);
}

function interval(prediction, low, high) {
  const [from, to] = [low, high].map((level) => quantileAt(prediction, level).text);
  return from === to ? from : `${from} to ${to.replace("not reached by", "beyond")}`;
}

export function summaryCard(prediction, outcome, profile, isCompared) {
  const row = (name, text) =>
    element("tr", {}, element("th", { scope: "row" }, name), element("td", {}, withUnit(text, outcome.unit)));
  const rows = [
    row("Median", quantileAt(prediction, 0.5).text),
    ...INTERVALS.map(([share, low, high]) => row(`Middle ${share}% of results`, interval(prediction, low, high))),
  ];
  const general = prediction.warnings.filter(({ feature }) => feature === null).map(({ message }) => message);
  const ofFeatures = prediction.warnings.filter(({ feature }) => feature !== null);
  general.push(...new Set(ofFeatures.map(({ code, message }) => OF_FEATURES[code] ?? message)));
  const ofCauses = (prediction.causes ?? []).flatMap(({ cause, probabilities }) => probabilities.map((event) => inWords(event, outcome, cause)));
  const neighbours = Math.round(prediction.effective_neighbours).toLocaleString("en");
  return element(
    "div",
    { class: "card" },
    isCompared ? element("h3", { class: `profile-${profile}` }, PROFILES[profile]) : "",
    prediction.event_free_until === null ? "" : element("p", {}, `Given no event by ${withUnit(prediction.event_free_until, outcome.unit)}:`),
    element("ul", {}, ...prediction.probabilities.map((event) => inWords(event, outcome)), ...ofCauses),
    element("table", {}, element("tbody", {}, ...rows)),
    ...general.map((message) => element("p", { class: "warning" }, message)),
    element("p", { class: "quiet" }, `This rests on about ${neighbours} similar results. Version ${prediction.version}.`),
  );
}

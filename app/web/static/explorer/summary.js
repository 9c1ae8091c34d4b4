// A prediction in words.
import { element, PROFILES, withUnit } from "./elements.js";

export const LEVELS = [0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95];
export const INTERVALS = [[50, 0.25, 0.75], [80, 0.1, 0.9], [90, 0.05, 0.95]];
const WORDS = { "<": "below", "<=": "at most", ">": "above", ">=": "at least" };
const OF_TIMES = { "<": "the event before", "<=": "the event by", ">": "no event by", ">=": "no event before" };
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

export function eventInWords(threshold, outcome) {
  const { comparator, operand } = splitThreshold(threshold);
  return withUnit(`${outcome.event ? OF_TIMES[comparator] : `being ${WORDS[comparator]}`} ${operand}`, outcome.unit);
}

function inWords({ threshold, probability, bounds }, outcome) {
  const [least, most] = (bounds ?? []).map((bound) => 100 * bound);
  const chance = bounds ? `${Math.floor(least)}% to ${Math.ceil(most)}%` : percent(probability);
  const censoring = outcome.event ? "The length of follow-up" : "The assay's limit";
  const cause = probability === null ? censoring : "The range of the training results";
  const caveat = bounds ? ` ${cause} allows no closer answer.` : "";
  return element("li", {}, element("strong", {}, chance), ` chance of ${eventInWords(threshold, outcome)}.${caveat}`);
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
  const neighbours = Math.round(prediction.effective_neighbours).toLocaleString("en");
  return element(
    "div",
    { class: "card" },
    isCompared ? element("h3", { class: `profile-${profile}` }, PROFILES[profile]) : "",
    element("ul", {}, ...prediction.probabilities.map((event) => inWords(event, outcome))),
    element("table", {}, element("tbody", {}, ...rows)),
    ...general.map((message) => element("p", { class: "warning" }, message)),
    element("p", { class: "quiet" }, `Rests on about ${neighbours} similar results. Version ${prediction.version}.`),
  );
}

// The predicted distributions, with their thresholds marked.
import { byId, PROFILES, titled } from "./elements.js";
import { axis, COLOURS, draw, evenTicks, labelled, logarithmic, plain, probabilityAxis } from "./plots.js";
import { percent, splitThreshold } from "./summary.js";

const TAIL_WIDTH = 0.12; // of the axis, for the mass beyond a limit
const SHOWN_UP_TO = 0.995;

export function drawCdf(predictions, outcome) {
  const ofTimes = outcome.causes.length ? incidence : survival;
  const { traces, xaxis, place, caption, title } = (outcome.levels ? ordinal : outcome.is_time ? ofTimes : numeric)(predictions, outcome);
  const marks = predictions[0].probabilities.flatMap(({ threshold }) => {
    const x = place(splitThreshold(threshold));
    return Number.isFinite(x) ? [{ x, threshold }] : [];
  });
  const line = { color: "#565f6d", width: 1, dash: "dot" };
  byId("cdf-caption").textContent = caption;
  return draw("cdf", traces, {
    xaxis,
    yaxis: probabilityAxis(title),
    showlegend: predictions.length > 1 || outcome.causes.length > 0,
    shapes: marks.map(({ x }) => ({ type: "line", x0: x, x1: x, yref: "paper", y0: 0, y1: 1, line })),
    annotations: marks.map(({ x, threshold }) => ({
      x: xaxis.type === "log" ? Math.log10(x) : x,
      yref: "paper",
      y: 1,
      yanchor: "bottom",
      text: plain(threshold),
      showarrow: false,
    })),
  });
}

function ordinal(predictions, outcome) {
  const x = outcome.levels.map((_, place) => place);
  const traces = predictions.flatMap(({ levels, cdf }, profile) => {
    const [color, name] = [COLOURS[profile], PROFILES[profile]];
    const y = levels.map((level) => level.probability);
    return [
      { type: "bar", x, y, text: y.map(percent), textposition: "auto", insidetextanchor: "middle", textfont: { color: "#1f2937" }, name, marker: { color, opacity: 0.45 }, hoverinfo: "skip" },
      { x, y: cdf.probabilities, name, showlegend: false, mode: "lines+markers", line: { color, width: 1, shape: "hvh" }, hovertemplate: "%{y:.0%}" },
    ];
  });
  // A threshold lies between two levels.
  const place = ({ comparator, operand }) => {
    const at = outcome.levels.findIndex((level) => level.toLowerCase() === operand.toLowerCase());
    return at < 0 ? NaN : at + (["<=", ">"].includes(comparator) ? 0.5 : -0.5);
  };
  const caption = "Bars are each level's probability. The line is the probability of that level or a lower one.";
  return { traces, xaxis: axis(titled(outcome), labelled(outcome.levels)), place, caption, title: "Probability" };
}

function survival(predictions, outcome) {
  const last = Math.max(...predictions.map(({ cdf }) => cdf.above?.limit ?? cdf.values.at(-1)));
  const isLog = outcome.scale === "log10";
  const traces = predictions.map(({ cdf, event_free_until }, profile) => {
    const { x, y } = steps(cdf, last);
    if (!cdf.below && !isLog) x[0] = event_free_until ?? 0;
    return { x, y: y.map((risk) => (risk === null ? null : 1 - risk)), name: PROFILES[profile], mode: "lines",
      line: { color: COLOURS[profile], shape: "hv" }, hovertemplate: "%{y:.0%} without it at %{x}" };
  });
  return {
    traces,
    xaxis: axis(titled(outcome), isLog && logarithmic(Math.min(...traces.map(({ x }) => x[0])), last)),
    place: ({ operand }) => (isLog && !(operand > 0) ? NaN : Number(operand)),
    caption: "The predicted survival curve. It ends where follow-up does. Dotted lines are thresholds.",
    title: "Chance of no event yet",
  };
}

function incidence(predictions, outcome) {
  const traces = predictions.flatMap(({ causes, cdf: { values, above }, event_free_until }, profile) =>
    causes.map(({ cause, cdf }, k) => {
      const { x, y } = steps(cdf, values.at(-1) ?? above.limit);
      if (outcome.scale !== "log10") x[0] = event_free_until ?? 0;
      const name = plain(predictions.length > 1 ? `${cause}, ${PROFILES[profile]}` : cause);
      const line = { color: COLOURS[k % COLOURS.length], shape: "hv", dash: profile ? "dash" : "solid" };
      return { x, y, name, mode: "lines", line, hovertemplate: "%{y:.0%} by %{x}" };
    }),
  );
  const caption = "The chance that each event has come first by a time. The curves end where follow-up does. Dotted lines are thresholds.";
  return { ...survival(predictions, outcome), traces, caption, title: "Cumulative incidence" };
}

function numeric(predictions, outcome) {
  const isLog = outcome.scale === "log10";
  const [forth, back] = isLog ? [Math.log10, (x) => 10 ** x] : [(x) => x, (x) => x];
  const cdfs = predictions.map(({ cdf }) => cdf);
  const cuts = predictions[0].probabilities.map(({ threshold }) => Number(splitThreshold(threshold).operand));
  const ends = cdfs.flatMap(({ below, values, probabilities, above }) => {
    const last = probabilities.findIndex((probability) => probability >= SHOWN_UP_TO);
    return [below?.limit, values[0], values.at(last), last < 0 ? above?.limit : undefined];
  });
  const shown = [...ends, ...cuts].map(forth).filter(Number.isFinite);
  const [low, high] = [Math.min(...shown), Math.max(...shown)];
  const margin = (side) => (high - low || 1) * (cdfs.some((cdf) => cdf[side]) ? TAIL_WIDTH * cdfs.length : 0.02);
  const range = [low - margin("below"), high + margin("above")];

  // Mass beyond a limit has no place of its own, so it is a hatched block at the axis's end.
  const block = (tail, side, profile) => {
    const [from, to] = side === "<" ? [range[0], low] : [high, range[1]];
    const [left, right] = [profile, profile + 1].map((k) => from + ((to - from) * k) / cdfs.length);
    const [bottom, top] = side === "<" ? [0, tail.probability] : [1 - tail.probability, 1];
    const common = { showlegend: false, hoverinfo: "skip", meta: "beyond-limit" };
    const color = COLOURS[profile];
    return [
      { ...common, x: [left, left, right, right].map(back), y: [bottom, top, top, bottom], mode: "lines", fill: "toself",
        line: { color, width: 1 }, fillpattern: { shape: "/", fgcolor: color, bgcolor: "#fff", solidity: 0.05 } },
      { ...common, x: [back((left + right) / 2)], y: [Math.min(Math.max((bottom + top) / 2, 0.1), 0.9)], mode: "text",
        text: [`${percent(tail.probability)}<br>${plain(side + tail.limit)}`], textfont: { color, weight: 700, shadow: "auto" } },
    ];
  };
  const traces = cdfs.flatMap((cdf, profile) => [
    { ...steps(cdf, back(range[1])), name: PROFILES[profile], mode: "lines", line: { color: COLOURS[profile], shape: "hv" },
      hovertemplate: "%{y:.0%} at %{x} or less" },
    ...(cdf.below?.probability ? block(cdf.below, "<", profile) : []),
    ...(cdf.above?.probability ? block(cdf.above, ">", profile) : []),
  ]);
  const hasBlock = traces.length > cdfs.length;
  return {
    traces,
    xaxis: axis(titled(outcome), { range, ...(isLog ? logarithmic(back(low), back(high)) : hasBlock && evenTicks(low, high)) }),
    place: ({ operand }) => (isLog && !(operand > 0) ? NaN : Number(operand)),
    caption: `The predicted distribution. Dotted lines are thresholds.${hasBlock ? " A hatched block is the probability beyond an assay's limit, where no value is known." : ""}`,
    title: "Probability of this or less",
  };
}

// The curve is drawn only where it is known: between the limits, and not across a gap.
function steps({ below, values, probabilities, above, gaps }, farRight) {
  const points = values.map((value, k) => [value, probabilities[k]]);
  points.unshift(below ? [below.limit, below.probability] : [values[0], 0]);
  for (const gap of gaps) {
    const at = points.findLastIndex(([value]) => value <= gap.above);
    const reached = points[at]?.[1] ?? 0;
    points.splice(at + 1, 0, [gap.above, reached], [gap.above, null], [gap.below, reached + gap.probability]);
  }
  points.push([above ? above.limit : Math.max(farRight, points.at(-1)[0]), points.at(-1)[1]]);
  return { x: points.map(([x]) => x), y: points.map(([, y]) => y) };
}

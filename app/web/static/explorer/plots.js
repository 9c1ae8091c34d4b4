// What the explorer's charts share.
export const COLOURS = ["#1f5fa8", "#b4500e", "#17663a", "#7b3fa0", "#565f6d"];

// plotly reads a few HTML tags in labels, so every text from a model is escaped.
export const plain = (text) => String(text).replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");

export const axis = (title, more = {}) => ({
  title: { text: plain(title) },
  automargin: true,
  fixedrange: true,
  zeroline: false,
  gridcolor: "#e5e7eb",
  exponentformat: "none",
  ...more,
});

export const probabilityAxis = (title) => axis(title, { tickformat: ".0%", range: [0, 1.03] });

export const labelled = (labels) => ({
  tickvals: labels.map((_, place) => place),
  ticktext: labels.map(plain),
  range: [-0.5, labels.length - 0.5],
});

// Ticks stop at `low` and `high`, so that none gives a value to the mass beyond a limit.
function ticks(values, low, high) {
  const tickvals = values.filter((value) => value >= low - 1e-9 * Math.abs(low) && value <= high + 1e-9 * Math.abs(high));
  const format = new Intl.NumberFormat("en", { notation: high >= 1e5 ? "compact" : "standard", maximumSignificantDigits: 6 });
  return { tickvals, ticktext: tickvals.map(format.format) };
}

export function logarithmic(low, high) {
  const [first, last] = [Math.floor(Math.log10(low)), Math.ceil(Math.log10(high))];
  const steps = high / low > 100 ? [1] : [1, 2, 5];
  const decades = Array.from({ length: last - first + 1 }, (_, k) => 10 ** (first + k));
  const values = low === high ? [low] : decades.flatMap((decade) => steps.map((step) => step * decade));
  return { type: "log", ...ticks(values, low, high) };
}

export function evenTicks(low, high) {
  const decade = 10 ** Math.floor(Math.log10((high - low || 1) / 6));
  const step = decade * [1, 2, 5, 10].find((factor) => factor * decade * 6 >= high - low);
  return ticks(Array.from({ length: 8 }, (_, k) => (Math.ceil(low / step) + k) * step), low, high);
}

export function draw(id, traces, layout) {
  const common = {
    margin: { l: 56, r: 16, t: 30, b: 44 },
    font: { family: "system-ui, sans-serif", size: 12, color: "#1f2937" },
    legend: { orientation: "h", x: 0, y: 1.06, yanchor: "bottom" },
  };
  return Plotly.newPlot(id, traces, { ...common, ...layout }, { displayModeBar: false, responsive: true });
}

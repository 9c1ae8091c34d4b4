// The invented patient that the form opens with. The typical patient would have nothing to explain.
const VARIED = 3;
const LOW = 0.15;
const HIGH = 0.85;
const VISITS = 4;
const DAY_MS = 86_400_000;

const percentile = ({ grid }, share) => grid[Math.round(share * (grid.length - 1))];
const choices = (feature) => (feature.grid ? [LOW, HIGH].map((share) => percentile(feature, share)) : feature.levels.filter((level) => level !== feature.typical).slice(0, 1));

// A few visits, over which each numeric result goes from its median to a low percentile.
export function exampleHistory({ features, history, example_request: { history: [last], horizon } }) {
  const series = features.filter((feature) => feature.history && feature.grid);
  if (!horizon || history.landmark_column) return [last];
  return Array.from({ length: VISITS }, (_, visit) => {
    const before = Math.ceil(horizon) * (VISITS - 1 - visit);
    const time = history.dates ? new Date(Date.parse(last.time) - before * DAY_MS).toISOString().slice(0, 10) : last.time + Math.ceil(horizon) * visit;
    const share = 0.5 + ((LOW - 0.5) * visit) / (VISITS - 1);
    return { ...last, time, ...Object.fromEntries(series.map((feature) => [feature.name, percentile(feature, share)])) };
  });
}

// Varies the most important features, and picks the patient whose first risk is the least certain.
export async function examplePatient(model, fields, importance, askBatch) {
  const rank = ({ name }) => importance.findIndex(({ feature }) => feature === name);
  let candidates = [model.example_request.features];
  for (const feature of fields.toSorted((a, b) => rank(a) - rank(b)).filter((own) => choices(own).length).slice(0, VARIED)) {
    candidates = candidates.flatMap((values) => choices(feature).map((value) => ({ ...values, [feature.name]: value })));
  }
  const { history, horizon } = model.example_request;
  const predictions = await askBatch({ patients: candidates.map((features) => ({ features, history })), horizon, quantiles: [] });
  const certainty = predictions.map(({ error, warnings, probabilities }) => (error ? Infinity : warnings.length + Math.abs((probabilities[0]?.probability ?? 1) - 0.5)));
  return candidates[certainty.indexOf(Math.min(...certainty))];
}

// The public API. The key lives in this variable alone, and patients travel only in bodies.
let key = "";

export class Refusal extends Error {
  constructor(status, problem) {
    super(problem.detail ?? `The service answered ${status}.`);
    this.status = status;
    this.errors = problem.errors ?? [];
  }
}

export const useKey = (secret) => { key = secret.trim(); };
export const hasKey = () => key !== "";

export const modelPath = (model, route = "") =>
  `v1/models/${encodeURIComponent(model.name)}${route}?version=${model.version}`;

export async function send(path, body) {
  const headers = key ? { Authorization: `Bearer ${key}` } : {};
  const request = body
    ? { method: "POST", headers: { ...headers, "Content-Type": "application/json" }, body: JSON.stringify(body) }
    : { headers };
  const response = await fetch(path, request);
  if (!response.ok) throw new Refusal(response.status, await response.json().catch(() => ({})));
  return response;
}

export const call = async (path, body) => (await send(path, body)).json();

export function asCurl(path, body) {
  const quote = (text) => `'${text.replaceAll("'", "'\\''")}'`;
  return [
    `curl -s ${quote(new URL(path, document.baseURI).href)}`,
    ...(key ? ['-H "Authorization: Bearer $WRF_API_KEY"'] : []),
    "-H 'Content-Type: application/json'",
    `-d ${quote(JSON.stringify(body))}`,
  ].join(" \\\n  ");
}

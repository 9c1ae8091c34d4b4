// Building the page. Strings only ever become text nodes, so no label can be markup.
export const byId = (id) => document.getElementById(id);

export function element(tag, attributes = {}, ...children) {
  const node = document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children);
  return node;
}

export function setOptions(select, pairs, chosen) {
  select.replaceChildren(...pairs.map(([value, text]) => new Option(text, value)));
  select.value = chosen;
}

export const PROFILES = ["Profile A", "Profile B"];
export const withUnit = (text, unit) => (unit ? `${text} ${unit}` : text);
export const titled = ({ label, unit }) => (unit ? `${label}, ${unit}` : label);

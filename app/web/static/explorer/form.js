// The form of a model's features, for one profile or two.
import { byId, element, PROFILES, setOptions } from "./elements.js";

const PLAIN_NUMBER = /^-?\d{1,15}(\.\d+)?$/;
const inputId = (profile, at) => `feature-${profile}-${at}`;

export function buildForm(features, profiles) {
  byId("profile-names").hidden = profiles.length < 2;
  byId("compare").textContent = profiles.length < 2 ? "Add a second profile" : "Remove profile B";
  byId("compare").hidden = features.length === 0;
  byId("fields").replaceChildren(
    ...features.map((feature, at) => {
      const unit = element("span", { class: "quiet" }, feature.unit ?? "");
      const label = element("label", { for: inputId(0, at) }, `${feature.label} `, unit);
      const cells = profiles.map((values, profile) => {
        const id = inputId(profile, at);
        const input = buildInput(feature, values[feature.name], { id, "aria-describedby": `${id}-message` });
        if (profiles.length > 1) input.ariaLabel = `${label.textContent.trim()}, ${PROFILES[profile]}`;
        return element("div", {}, input, element("p", { id: `${id}-message`, class: "message" }));
      });
      return element("div", { class: "field" }, label, element("div", { class: "profiles" }, ...cells));
    }),
  );
}

export function buildInput(feature, value, attributes) {
  if (!feature.levels) {
    // Text, not a number field, so that a result such as <50 can be typed.
    const placeholder = feature.nullable ? "Blank if unknown" : "";
    if (feature.type === "date") attributes.type = "date";
    return Object.assign(element("input", { ...attributes, placeholder }), { value: value ?? "" });
  }
  const select = element("select", attributes);
  const unknown = feature.nullable ? [["", feature.optional ? "(unknown, or another)" : "(unknown)"]] : [];
  setOptions(select, [...feature.levels.map((level, at) => [level, feature.level_labels?.[at] ?? level]), ...unknown], value ?? "");
  return select;
}

export function readInput(feature, input) {
  const text = input.value.trim();
  if (text === "") return null;
  return !feature.levels && PLAIN_NUMBER.test(text) ? Number(text) : text;
}

export function readProfiles(features) {
  return PROFILES.map((_, profile) => profile)
    .filter((profile) => profile === 0 || byId(inputId(profile, 0)))
    .map((profile) => Object.fromEntries(features.map((f, at) => [f.name, readInput(f, byId(inputId(profile, at)))])));
}

export const readThresholds = () =>
  byId("thresholds").value.split(",").map((text) => text.trim()).filter(Boolean);

// Text that is no number is sent as it is, so that the service says what is wrong.
export function readEventFree() {
  const text = byId("event-free").value.trim();
  return text === "" ? {} : { event_free_until: PLAIN_NUMBER.test(text) ? Number(text) : text };
}

export function setMessage(id, text = "", isError = true) {
  const message = byId(`${id}-message`);
  message.textContent = text;
  message.classList.toggle("warning", !isError);
  byId(id).ariaInvalid = String(isError && text !== "");
}

export function showMessages(features, answers) {
  answers.forEach((answer, profile) => {
    features.forEach(({ name }, at) => {
      const error = answer.error?.errors.find(({ field }) => field === `features.${name}`);
      const warning = answer.warnings?.find(({ feature }) => feature === name);
      setMessage(inputId(profile, at), (error ?? warning)?.message, Boolean(error));
    });
  });
}

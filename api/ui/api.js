// The daemon's API. The session's token is kept for this tab alone. A cookie would also go to every
// other port on this machine.

const SLOT = "kith-token";
const READ_TIMEOUT_MS = 10_000;
// Using an invitation can take most of this.
const CHANGE_TIMEOUT_MS = 90_000;

export class Refusal extends Error {
  constructor({ error, code }) {
    super(error);
    this.code = code;
  }
}

export async function api(method, path, body) {
  const request = {
    method,
    headers: { Authorization: `Bearer ${sessionStorage.getItem(SLOT) ?? ""}` },
    body: body && JSON.stringify(body),
    cache: "no-store",
    signal: AbortSignal.timeout(method === "GET" ? READ_TIMEOUT_MS : CHANGE_TIMEOUT_MS),
  };
  let response, text;
  try {
    response = await fetch(path, request);
    text = await response.text();
  } catch {
    throw new Error("The daemon does not answer. If it has stopped, start it, and run kith ui again.");
  }
  const reply = text ? JSON.parse(text, keepDigits) : {};
  if (!response.ok) throw new Refusal(reply);
  return reply;
}

// A number that a double may not hold, such as 12345678901234567890, stays as it was written.
function keepDigits(_, value, { source } = {}) {
  if (typeof value !== "number" || !source || source === String(value)) return value;
  return /[\d.]{16}|[eE][+-]?\d{3}/.test(source) ? JSON.rawJSON(source) : value;
}

export const get = (path, query) => api("GET", query ? `${path}?${new URLSearchParams(query)}` : path);
export const post = (path, body = {}) => api("POST", path, body);
export const remove = (path) => api("DELETE", path);

export async function signIn(code) {
  sessionStorage.setItem(SLOT, (await post("/ui/sessions", { code })).token);
}

export const resolve = async (name) => (await post("/agents/resolve", { name })).agent_id;
export const setTrust = (agent_id, level) => post("/contacts/trust", { agent_id, level });

// The contact with this id, if there is one.
export async function contact(id) {
  try {
    const { contact, revoked } = await get(`/contacts/${id}`);
    return { ...contact, standing: revoked ? "revoked" : contact.trust_level };
  } catch (error) {
    if (error.code !== "ENTITY_NOT_FOUND") throw error;
  }
}

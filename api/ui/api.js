// The daemon's API.

import { dropToken, keepToken, token } from "./session.js";

const READ_TIMEOUT_MS = 10_000;
// Using an invitation can take most of this.
const CHANGE_TIMEOUT_MS = 90_000;
// No long poll reports everything, such as a lease that lapses, so each ends this soon.
const LONG_POLL_MS = 5000;

export class Refusal extends Error {
  constructor({ error, code }) {
    super(error);
    this.code = code;
  }
}

// Makes a request, and gives what `read` makes of a successful response.
async function exchange(path, request, read, secret = token()) {
  let response, failure;
  try {
    response = await fetch(path, { ...request, headers: { Authorization: `Bearer ${secret ?? ""}` }, cache: "no-store" });
    if (response.ok) return await read(response);
    failure = await json(response);
  } catch {
    throw new Error("The daemon does not answer. If it has stopped, start it, and run kith ui again.");
  }
  if (response.status === 401 && secret) dropToken(secret);
  throw new Refusal(failure);
}

async function json(response) {
  const text = await response.text();
  return text ? JSON.parse(text, keepDigits) : {};
}

// A number that a double may not hold, such as 12345678901234567890, stays as it was written.
function keepDigits(_, value, { source } = {}) {
  if (typeof value !== "number" || !source || source === String(value)) return value;
  return /[\d.]{16}|[eE][+-]?\d{3}/.test(source) ? JSON.rawJSON(source) : value;
}

// A parameter with no value is left out.
function withQuery(path, query = {}) {
  const given = Object.entries(query).filter(([, value]) => value != null);
  return given.length ? `${path}?${new URLSearchParams(given)}` : path;
}

export function api(method, path, body) {
  const signal = AbortSignal.timeout(method === "GET" ? READ_TIMEOUT_MS : CHANGE_TIMEOUT_MS);
  return exchange(path, { method, body: body && JSON.stringify(body), signal }, json);
}

export const get = (path, query) => api("GET", withQuery(path, query));
export const post = (path, body = {}) => api("POST", path, body);
export const remove = (path) => api("DELETE", path);

export function longPoll(path, query, signal) {
  const request = { signal: AbortSignal.any([signal, AbortSignal.timeout(READ_TIMEOUT_MS)]) };
  return exchange(withQuery(path, { ...query, wait_ms: LONG_POLL_MS }), request, json);
}

// A file takes as long as it takes.
export const upload = (path, query, file) => exchange(withQuery(path, query), { method: "POST", body: file }, json);
export const download = (path) => exchange(path, {}, (response) => response.blob());

// Gives `undefined` in place of the refusal that there is no such thing.
export async function ifFound(request) {
  try {
    return await request;
  } catch (error) {
    if (error.code !== "ENTITY_NOT_FOUND") throw error;
  }
}

// It shows no token, so that a spent code does not end the session that the tab has.
export async function signIn(code) {
  const request = { method: "POST", body: JSON.stringify({ code }), signal: AbortSignal.timeout(CHANGE_TIMEOUT_MS) };
  keepToken((await exchange("/ui/sessions", request, json, null)).token);
}

export const resolve = async (name) => (await post("/agents/resolve", { name })).agent_id;
export const setTrust = (agent_id, level) => post("/contacts/trust", { agent_id, level });

// The contact with this id, if there is one.
export async function contact(id) {
  const found = await ifFound(get(`/contacts/${id}`));
  return found && { ...found.contact, standing: found.revoked ? "revoked" : found.contact.trust_level };
}

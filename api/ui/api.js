// The daemon's API. The session's token is kept for this tab alone. A cookie would also go to every
// other port on this machine.

const SLOT = "kith-token";

export class Refusal extends Error {
  constructor({ error, code }) {
    super(error);
    this.code = code;
  }
}

export async function api(method, path, body) {
  const response = await fetch(path, {
    method,
    headers: { Authorization: `Bearer ${sessionStorage.getItem(SLOT) ?? ""}` },
    body: body && JSON.stringify(body),
    cache: "no-store",
  }).catch(() => {
    throw new Error("The daemon does not answer. If it has stopped, start it, and run kith ui again.");
  });
  const reply = response.status === 204 ? {} : await response.json();
  if (!response.ok) throw new Refusal(reply);
  return reply;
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
    return (await get(`/contacts/${id}`)).contact;
  } catch (error) {
    if (error.code !== "ENTITY_NOT_FOUND") throw error;
  }
}

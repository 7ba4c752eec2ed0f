// @ts-check
// What has been typed and is not yet on the daemon's disk. It is kept for this tab, through reloads.
//
// A message is sent again until the daemon answers. Its idempotency key makes that safe.

import { Refusal, post } from "./api.js";
import { redraw, refresh } from "./parts.js";

export const TEXT = "xp.message.direct";
const SLOT = "kith-unsent";
const RETRY_MS = 2000;

/** @typedef {{key: string, to: string, text: string, refusal?: string}} Message */

/**
 * `drafts` has the text in each agent's box. `messages` are oldest first.
 * @type {{drafts: Record<string, string>, messages: Message[]}}
 */
const kept = JSON.parse(sessionStorage.getItem(SLOT) ?? "null") ?? { drafts: {}, messages: [] };
let isSending = false;

/** @param {string} to */
export const draft = (to) => kept.drafts[to];
/** @param {string} to */
export const unsentTo = (to) => kept.messages.filter((it) => it.to === to);
export const allTyped = () => [...kept.messages.map((it) => it.text), ...Object.values(kept.drafts)].filter(Boolean);

/** @type {(to: string, text: string) => void} */
export function setDraft(to, text) {
  kept.drafts[to] = text;
  save();
}

/** @type {(to: string, text: string) => void} */
export function send(to, text) {
  kept.messages.push({ key: crypto.randomUUID(), to, text });
  setDraft(to, "");
  redraw();
  flush();
}

/** @param {Message} message */
export function discard(message) {
  kept.messages = kept.messages.filter((it) => it !== message);
  save();
}

// Sends what waits, one at a time and in order.
export async function flush() {
  if (isSending) return;
  isSending = true;
  for (let message; (message = kept.messages.find((it) => !it.refusal)); refresh()) {
    const { key, to, text } = message;
    try {
      await post("/xp/send", { to, kind: TEXT, payload: { text }, idempotency_key: key, wait_ms: 0 });
      discard(message);
    } catch (error) {
      if (error instanceof Refusal && error.code === "UNAUTHORIZED") break;
      if (error instanceof Refusal) message.refusal = error.message;
      else await new Promise((resolve) => setTimeout(resolve, RETRY_MS));
      save();
    }
  }
  isSending = false;
}

function save() {
  try {
    sessionStorage.setItem(SLOT, JSON.stringify(kept));
  } catch {
    // Text that is over the browser's quota lasts only as long as the page.
  }
}

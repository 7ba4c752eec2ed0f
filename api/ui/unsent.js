// @ts-check
// Messages that are not yet on the daemon's disk. They are kept for this tab, through reloads.
//
// One with an idempotency key is sent again until the daemon answers. Any other might then arrive
// twice, so the person decides.

import { Refusal, post } from "./api.js";
import { kept } from "./kept.js";
import { redraw, refresh, sleep } from "./parts.js";

const RETRY_MS = 2000;
const IN_DOUBT = "The daemon did not confirm it. If it is not above, try again.";

/**
 * @typedef {{path: string, body: Record<string, unknown>}} Request
 * @typedef {Request & {key: string, slot: string, text: string, refusal?: string}} Message
 */

/** Oldest first. */
const [messages, save] = kept("kith-messages", /** @type {Message[]} */ ([]));
let isSending = false;

/** @param {Message} message */
const isRepeatable = (message) => "idempotency_key" in message.body;

for (const message of messages) if (!isRepeatable(message)) message.refusal ??= IN_DOUBT;

/** @param {string} slot */
export const unsentIn = (slot) => messages.filter((it) => it.slot === slot);
export const unsentTexts = () => messages.map((it) => it.text);

/**
 * @param {string} slot The thread that shows the message meanwhile.
 * @param {string} text
 * @param {Request} request
 */
export function send(slot, text, request) {
  messages.push({ key: crypto.randomUUID(), slot, text, ...request });
  save();
  redraw();
  flush();
}

/** @param {Message} message */
export function retry(message) {
  delete message.refusal;
  flush();
}

/** @param {Message} message */
export function discard(message) {
  if (messages.includes(message)) messages.splice(messages.indexOf(message), 1);
  save();
}

// Sends what waits, one at a time and in order.
export async function flush() {
  if (isSending) return;
  isSending = true;
  for (let message; (message = messages.find((it) => !it.refusal)); refresh()) {
    try {
      await post(message.path, message.body);
      discard(message);
    } catch (error) {
      if (error instanceof Refusal && error.code === "UNAUTHORIZED") break;
      if (error instanceof Refusal) message.refusal = error.message;
      else if (isRepeatable(message)) await sleep(RETRY_MS);
      else message.refusal = IN_DOUBT;
      save();
      redraw();
    }
  }
  isSending = false;
}

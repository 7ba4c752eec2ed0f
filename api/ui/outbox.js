// @ts-check
// Events that have not been delivered: those that failed, until they are dismissed, and those that wait.

import { get, post } from "./api.js";
import { h } from "./dom.js";
import { agentLink, button, code, count, hint, section, short, table, tag, words } from "./parts.js";

/** @typedef {{to: string, label: string | null, events: number, reason: string | null}} Queue */
/** @typedef {{id: string, to: string, label: string | null, kind: string, state: string, reason?: string}} Failure */
/** @typedef {{queues: Queue[], failures: Failure[], failed: number}} Backlog */

export default function outbox() {
  /** @type {() => Promise<Backlog>} */
  const load = () => get("/xp/outbox");

  /** @param {Backlog} backlog */
  function render({ queues, failures, failed }) {
    const dismissAll = button("Dismiss all", () => post("/xp/outbox/dismiss"), { sure: `Dismiss ${count(failed, "failed event")}?`, done: "Dismissed." });
    return [
      section(
        "Failed",
        table(["To", "Event", "State", ""], failures.map(failure), "Nothing has failed."),
        failed > failures.length && hint(`These are the latest ${failures.length} of ${failed.toLocaleString()}.`),
        failed > 1 && h("p", { "data-key": "all" }, dismissAll),
      ),
      section("Waiting", table(["To", "Events", "Why", ""], queues.map(queue), "Nothing waits for delivery.")),
    ];
  }

  return { load, render };
}

/**
 * A button that does `verb` to the outgoing event `id`, and then says `done`.
 * @param {"Retry" | "Cancel" | "Dismiss"} verb
 * @param {string} id
 * @param {string} done
 */
export function outboxButton(verb, id, done) {
  const work = () => post(`/xp/outbox/${id}/${verb.toLowerCase()}`, {});
  return h("span", { "data-key": verb }, button(verb, work, { done, label: `${verb} ${short(id)}` }));
}

/** @param {Failure} failure */
function failure({ id, to, label, kind, state, reason }) {
  const actions = [outboxButton("Retry", id, "Sent again."), outboxButton("Dismiss", id, "Dismissed.")];
  return [id, agentLink(to, label), [code(short(id)), " ", words(kind ?? "")], [tag(state), " ", reason && words(reason)], h("div", { class: "bar" }, actions)];
}

// A message is cancelled in its conversation.
/** @param {Queue} queue */
function queue({ to, label, events, reason }) {
  return [to, agentLink(to, label), events.toLocaleString(), reason && words(reason), h("a", { href: `#/messages/${to}` }, "Messages")];
}

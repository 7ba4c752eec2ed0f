// @ts-check
// One task that was handed to another agent, or by one.

/** @import {Names} from "./names.js" */
/** @import {Delegation} from "./types.js" */

import { post, remove } from "./api.js";
import { h } from "./dom.js";
import { draft } from "./drafts.js";
import { button, code, facts, prose, short, tag, timeLeft, value, words } from "./parts.js";

/**
 * Whether this agent has yet to give the task's outcome.
 * @param {Delegation} delegation
 */
export const isOwed = ({ incoming, state, undelivered }) => incoming && (state === "pending" || Boolean(undelivered));

/**
 * @param {Delegation} delegation
 * @param {Names} names
 */
export function delegationCard(delegation, names) {
  const { delegation_id, from, to, task, parameters, deadline, state, result, error, undelivered } = delegation;
  const path = `/xp/delegations/${delegation_id}`;
  const isPending = state === "pending";
  return h(
    "article",
    { "data-key": delegation_id },
    h("h3", {}, prose(task)),
    h("p", {}, tag(state.replace("_", " "), state), " From ", names.link(from), " to ", names.link(to)),
    payload(parameters),
    result !== null && h("blockquote", {}, h("small", {}, "Result"), payload(result)),
    error && h("blockquote", {}, h("small", {}, "Reason"), prose(error.message)),
    undelivered && h("p", { class: "warning" }, "The outcome was not delivered: ", words(undelivered.message)),
    isOwed(delegation) && outcomeForm(delegation_id),
    h(
      "div",
      { class: "foot" },
      h("small", {}, code(short(delegation_id)), isPending && ` ${timeLeft(deadline)}`),
      !isPending && button("Forget", () => remove(path), { sure: "Forget this task, and its result?", style: "quiet" }),
    ),
  );
}

/**
 * An object is shown field by field. A number that `api.js` kept as it was written has no prototype.
 * @param {unknown} json
 */
function payload(json) {
  if (!(json instanceof Object) || Array.isArray(json)) return value(json);
  return facts(Object.entries(json).map(([name, it]) => [words(name), value(it)]));
}

/** @param {string} id */
function outcomeForm(id) {
  const path = `/xp/delegations/${id}/answer`;
  const typed = draft(path);

  async function fail() {
    await post(path, { error: { code: "STEP_FAILED", message: typed.get("text") || "it will not be done" } });
    typed.clear();
  }

  const content = [
    typed.box("text", { "aria-label": "Result or reason", placeholder: "The result, or why there is none" }),
    h("button", { class: "primary" }, "Finish"),
    button("Fail", fail, { sure: "Say that this task will not be done?", done: "Marked as failed." }),
  ];
  return typed.form(`Finish ${short(id)}`, content, ({ text }) => post(path, { payload: text ? { text } : {} }), "Finished.");
}

// @ts-check
// One task's card on the board.

/** @import {Remark, Task, Team} from "./types.js" */

import { post } from "./api.js";
import { h } from "./dom.js";
import { draft } from "./drafts.js";
import { isAdmin, whyClosed } from "./membership.js";
import { ago, button, code, prose, size, tag, timeLeft, words } from "./parts.js";
import { saveButton } from "./transfer.js";

const STATES = { submitted: "free", working: "working", input_required: "needs an answer", completed: "completed", failed: "failed", canceled: "cancelled" };

/** @param {string} id */
const brief = (id) => id.slice(0, 8);

/**
 * @param {Task} task
 * @param {Team} team
 */
export function card(task, team) {
  const { id, state, author, holder, lease_until, waits_for } = task;
  const isOpen = state === "submitted" || state === "working" || state === "input_required";
  const isBlocked = isOpen && waits_for.length > 0;
  const canWrite = isOpen && !whyClosed(team);
  const mayCancel = canWrite && (isAdmin(team) || author === team.own_name || holder === team.own_name);
  const cancel = () => post(`/tasks/${id}/steps`, { action: "cancel" });
  return h(
    "article",
    { class: "card", "data-key": id, "data-tone": state },
    h("h4", {}, prose(task.title)),
    h(
      "p",
      {},
      isBlocked ? [tag("waits"), " for ", waits_for.map((it) => [code(brief(it)), " "])] : tag(STATES[state], state),
      " ",
      holder,
      isOpen && lease_until !== null && h("small", {}, `, ${timeLeft(lease_until)}`),
    ),
    task.details && h("details", {}, h("summary", {}, "Details"), prose(task.details)),
    isOpen && remark("Progress", task.progress),
    isOpen && [remark("Question", task.question), remark("Answer", task.answer)],
    canWrite && state === "input_required" && answerForm(id),
    remark(state === "completed" ? "Result" : "Reason", task.result),
    task.files.map((it) => h("p", {}, tag("file"), " ", words(it.name), `, ${size(it.size)} `, saveButton(it.id, it.name))),
    h(
      "div",
      { class: "foot" },
      h("small", {}, code(brief(id)), ` by ${author}, ${ago(task.added_at)}`),
      mayCancel && button("Cancel", cancel, { sure: "Cancel this task?", done: "Cancelled.", style: "quiet", label: `Cancel ${brief(id)}` }),
    ),
  );
}

/**
 * @param {string} what
 * @param {Remark | null} said
 */
function remark(what, said) {
  return said && h("blockquote", { "data-key": what }, h("small", {}, `${what} from ${said.by}`), prose(said.text));
}

/** @param {string} id */
function answerForm(id) {
  const path = `/tasks/${id}/steps`;
  const typed = draft(path);
  const content = [typed.box("text", { rows: 2, required: true, "aria-label": "Your answer", placeholder: "Your answer" }), h("button", { class: "primary" }, "Answer")];
  return typed.form(`Answer ${brief(id)}`, content, ({ text }) => post(path, { action: "answer", text }), "Answered.");
}

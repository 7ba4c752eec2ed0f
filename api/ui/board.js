// @ts-check
// A team's tasks in columns, and the paths that its members have reserved.

/** @import {Content, Reservation, Task, Team, View} from "./types.js" */

import { get, post } from "./api.js";
import { h } from "./dom.js";
import { draft } from "./drafts.js";
import { isAdmin, whyClosed } from "./membership.js";
import { button, code, hint, section, table, timeLeft } from "./parts.js";
import { card } from "./task.js";

const PAGE = 100;
const PAGE_OVER = 10;
const LARGEST_PAGE = 1000;

/** @typedef {[{tasks: Task[]}, {tasks: Task[]}, {reservations: Reservation[]}]} Data */

/**
 * @param {string} name
 * @returns {View<Data, Team>}
 */
export default function board(name) {
  const path = `/teams/${name}`;
  const limits = { open: PAGE, over: PAGE_OVER };
  const typed = draft(`${path}/tasks`);

  /** @returns {Promise<Data>} */
  function load() {
    const open = get(`${path}/tasks`, { limit: limits.open });
    const over = get(`${path}/tasks`, { limit: limits.over, over: true });
    return Promise.all([open, over, get(`${path}/reservations`)]);
  }

  /**
   * @param {Data} data
   * @param {Team} team
   */
  function render([{ tasks: open }, { tasks: over }, { reservations }], team) {
    const closed = whyClosed(team);
    const isKeeperAway = !closed && !team.members.find((it) => it.name === team.keeper)?.online;
    const free = open.filter((it) => it.state === "submitted");
    const held = [...open.filter((it) => it.state === "input_required"), ...open.filter((it) => it.state === "working")];
    return h(
      "div",
      {},
      section(
        "Board",
        closed ? hint(closed) : addForm(),
        isKeeperAway && h("p", { class: "warning" }, `The keeper, ${team.keeper}, is away. Tasks can be added, but not claimed, answered or cancelled.`),
        h("div", { class: "columns" }, column("To do", free, team, more("open", open)), column("In progress", held, team), column("Done", over, team, more("over", over))),
      ),
      section("Reserved paths", table(["Paths", "Holder", "Lease", ""], reservations.map((it) => reserved(it, team)), "None.")),
    );
  }

  function addForm() {
    /** @param {Record<string, string>} fields */
    async function add({ title, text, needs = "" }) {
      await post(`${path}/tasks`, { title, details: text || null, needs: needs.split(/[\s,]+/).filter(Boolean) });
      document.querySelector("form details")?.removeAttribute("open");
    }

    const extras = [
      h("label", {}, "Details", typed.box("text", { rows: 3 })),
      h("label", {}, "Tasks that must be completed first", typed.box("needs", { placeholder: "Their ids", spellcheck: "false" })),
    ];
    const content = [
      typed.box("title", { "aria-label": "Title", placeholder: "What is to be done?", required: true }),
      h("button", { class: "primary" }, "Add task"),
      h("details", { open: Boolean(typed.get("text") || typed.get("needs")) }, h("summary", {}, "Details and dependencies"), extras),
    ];
    return typed.form("Add a task", content, add, "Added.");
  }

  /**
   * What ends a list that may go on.
   * @param {keyof typeof limits} list
   * @param {Task[]} tasks
   */
  function more(list, tasks) {
    if (tasks.length < limits[list]) return null;
    if (limits[list] === LARGEST_PAGE) return hint(code("kith tasks list"), " has the rest.");
    return button("Show more", () => (limits[list] = Math.min(limits[list] + PAGE, LARGEST_PAGE)));
  }

  /**
   * @param {Reservation} reservation
   * @param {Team} team
   */
  function reserved({ pattern, holder, lease_until }, team) {
    const release = () => post(`${path}/reservations/release`, { paths: [pattern] });
    const options = { sure: `End the reservation of ${pattern}?`, done: "Released.", label: `Release ${pattern}` };
    const mayRelease = isAdmin(team) || (holder === team.own_name && !whyClosed(team));
    return [pattern, code(pattern), holder, timeLeft(lease_until), mayRelease && button("Release", release, { ...options, style: "quiet" })];
  }

  return { load, render };
}

/**
 * @param {string} title
 * @param {Task[]} tasks
 * @param {Team} team
 * @param {Content} [more]
 */
function column(title, tasks, team, more) {
  const heading = h("h3", { class: "caption" }, title, " ", h("span", {}, `${tasks.length}${more ? "+" : ""}`));
  return h("div", { role: "group", "aria-label": title }, heading, tasks.map((it) => card(it, team)), more);
}

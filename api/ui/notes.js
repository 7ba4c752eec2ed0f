// @ts-check
// A team's notes.

/** @import {Note, NoteVersion, Team, View} from "./types.js" */

import { get, post } from "./api.js";
import { h } from "./dom.js";
import { draft } from "./drafts.js";
import { whyClosed } from "./membership.js";
import { ago, button, hint, prose, redraw, section, tag, words } from "./parts.js";

/** @typedef {[{notes: Note[]}, {notes: Note[]} | undefined]} Data */

/**
 * @param {string} name
 * @returns {View<Data, Team>}
 */
export default function notes(name) {
  const path = `/teams/${name}/notes`;
  const typed = draft(path);
  /**
   * The last key of each page before the one that is shown.
   * @type {string[]}
   */
  const cursors = [];
  /**
   * The note that was opened for editing, as it was then.
   * @type {Note | undefined}
   */
  let edited;
  /**
   * What the last write replaced, of which its writer may not have known.
   * @type {Note | undefined}
   */
  let overwritten;

  /** @returns {Promise<Data>} This page, and the start of the next. */
  async function load() {
    const page = await get(path, { after: cursors.at(-1) });
    const after = page.notes.at(-1)?.key;
    return [page, after && (await get(path, { after, limit: 1 }))];
  }

  /**
   * @param {string} key
   * @param {{value: string} | {delete: true}} change
   * @param {Note} [seen]
   */
  async function write(key, change, seen) {
    /** @type {{replaced: NoteVersion[]}} */
    const { replaced } = await post(path, { key, ...change });
    const versions = replaced.filter(({ value }) => !(seen?.key === key && seen.versions.some((it) => it.value === value)));
    overwritten = versions.length ? { key, versions } : undefined;
  }

  /** @param {Note} note */
  function edit(note) {
    edited = note;
    typed.set({ title: note.key, text: note.versions[0].value });
    redraw();
    document.querySelector("textarea")?.focus();
  }

  /**
   * @param {Data} data
   * @param {Team} team
   */
  function render([{ notes }, next], team) {
    const closed = whyClosed(team);
    const previous = cursors.length > 0 && button("Previous", () => cursors.pop());
    const more = Boolean(next?.notes?.length) && button("Next", () => cursors.push(notes[notes.length - 1].key));
    return h(
      "div",
      {},
      section("Notes", closed && hint(closed), notes.length ? notes.map((it) => shown(it, !closed)) : hint("None yet."), (previous || more) && h("div", { class: "bar" }, previous, more)),
      !closed && section("Write a note", editor(), overwritten && replaced(overwritten)),
    );
  }

  function editor() {
    const content = [
      h("label", { class: "whole" }, "Key", typed.box("title", { required: true })),
      h("label", { class: "whole" }, "Value", typed.box("text", { rows: 4, required: true })),
      h("button", { class: "primary" }, "Save note"),
    ];
    return typed.form("Write a note", content, ({ title, text }) => write(title, { value: text }, edited), "Saved.");
  }

  /**
   * @param {Note} note
   * @param {boolean} canWrite
   */
  function shown(note, canWrite) {
    const { key, versions } = note;
    const hasConflict = versions.length > 1;
    const actions = [
      button("Edit", () => edit(note), { style: "quiet", label: `Edit ${key}` }),
      button("Delete", () => write(key, { delete: true }, note), { sure: `Delete ${key} for the whole team?`, done: "Deleted.", style: "quiet", label: `Delete ${key}` }),
    ];
    /** @param {NoteVersion} it */
    const keep = (it) => canWrite && hasConflict && button("Keep this version", () => write(key, { value: it.value }, note), { done: "Saved.", style: "quiet" });
    return h(
      "article",
      { "data-key": key },
      h("div", { class: "foot" }, h("h3", {}, words(key), " ", hasConflict && tag(`${versions.length} versions`, "waiting")), canWrite && h("span", {}, actions)),
      hasConflict && hint("These were written without sight of each other. They all stay until the note is set again."),
      h("div", { class: hasConflict && "versions" }, versions.map((it) => version(it, keep(it)))),
    );
  }

  return { load, render };
}

/** @param {Note} note */
function replaced({ key, versions }) {
  return h("div", { class: "warning", role: "status" }, h("p", {}, "Your write to ", words(key), " replaced this:"), versions.map((it) => version(it)));
}

/**
 * @param {NoteVersion} version
 * @param {Element | false} [action]
 */
function version({ value, author, written_at }, action) {
  return h("div", { "data-key": `${author} ${written_at}` }, prose(value), h("div", { class: "foot" }, h("small", {}, `${author}, ${ago(written_at)}`), action));
}

// @ts-check
// The message box, with what it replies to, the names that it offers, and its files.

/** @import {Content} from "./types.js" */
/** @import {Request} from "./unsent.js" */

import { h } from "./dom.js";
import { draft } from "./drafts.js";
import { button, redraw, refresh, say, size, tag, words } from "./parts.js";
import { send } from "./unsent.js";

const MOST_OFFERED = 6;
/** The start of a mention, at the end of the text. */
const MENTION = /(?<=^|\s)@([\w-]*)$/;

/**
 * @typedef {object} Destination
 * @property {string} slot What tells it from all others.
 * @property {(text: string, replyTo?: string) => Request} request
 * @property {(file: File, text?: string, replyTo?: string) => Promise<unknown>} [upload] Absent if it takes no files.
 */

/**
 * @param {Destination} destination
 * @param {() => void} onSent
 */
export function composer({ slot, request, upload }, onSent) {
  const typed = draft(slot);
  /** @type {File[]} */
  let files = [];
  let isUploading = false;
  /** @type {string[]} */
  let mentionable = [];

  /** @param {string} id The message to answer, or nothing. */
  function replyTo(id) {
    typed.set({ reply: id });
    redraw();
    focus();
  }

  function offered() {
    const start = typed.get("text").match(MENTION)?.[1].toLowerCase();
    return start === undefined ? [] : mentionable.filter((it) => it.startsWith(start)).slice(0, MOST_OFFERED);
  }

  /** @param {string} name */
  function mention(name) {
    typed.set({ text: typed.get("text").replace(MENTION, `@${name} `) });
    redraw();
    focus();
  }

  /** @param {KeyboardEvent} event */
  function onkeydown(event) {
    if (event.shiftKey || event.isComposing) return;
    const [first] = offered();
    if (event.key === "Enter") submit();
    else if (event.key === "Tab" && first) mention(first);
    else if (event.key === "Escape" && typed.get("reply")) replyTo("");
    else return;
    event.preventDefault();
  }

  /** @param {SubmitEvent} event */
  function onsubmit(event) {
    event.preventDefault();
    submit();
  }

  // The box is emptied at once, so that typing can go on. Messages still go one at a time, in order.
  function submit() {
    const text = typed.get("text");
    const reply = typed.get("reply") || undefined;
    if (files.length > 0 && !isUploading) return sendFiles(text, reply);
    if (!text.trim() || isUploading) return;
    typed.clear();
    send(slot, text, request(text, reply));
    onSent();
  }

  /**
   * The text goes with the first file, and stays in the box until that has gone.
   * @param {string} text
   * @param {string} [reply]
   */
  async function sendFiles(text, reply) {
    isUploading = true;
    redraw();
    try {
      for (const [at, file] of files.entries()) {
        await upload?.(file, at === 0 && text.trim() ? text : undefined, reply);
        files = files.filter((it) => it !== file);
        if (at === 0 && typed.get("text") === text) typed.clear();
      }
      onSent();
    } catch (error) {
      say(/** @type {Error} */ (error).message, true);
    }
    isUploading = false;
    refresh();
  }

  /** @param {{target: HTMLInputElement}} event */
  function onchange({ target }) {
    files = [...files, ...(target.files ?? [])];
    target.value = "";
    redraw();
    focus();
  }

  /** @param {File} file */
  function attached(file) {
    const drop = () => (files = files.filter((it) => it !== file));
    const action = isUploading ? tag("sending", "queued") : button("Remove", drop, { style: "quiet", label: `Remove ${file.name}` });
    return h("div", { class: "extra" }, h("span", {}, tag("file"), " ", words(file.name), `, ${size(file.size)}`), action);
  }

  /**
   * @param {(id: string) => Content} quote
   * @param {string[]} names Those that can be mentioned.
   */
  function render(quote, names) {
    mentionable = names;
    const reply = typed.get("reply");
    const offers = offered().map((name) => button(`@${name}`, () => mention(name), { style: "quiet" }));
    const box = { rows: 2, autofocus: true, "aria-label": "Message", placeholder: names.length ? "Write a message, with @ to mention" : "Write a message", onkeydown };
    return h(
      "form",
      { class: "composer", "aria-label": "Send a message", onsubmit },
      reply && h("div", { class: "extra" }, h("span", {}, "Replying to ", quote(reply)), button("Cancel", () => replyTo(""), { style: "quiet", label: "Cancel the reply" })),
      files.map(attached),
      offers.length > 0 && h("div", { class: "extra offers" }, offers, h("small", {}, "Tab takes the first")),
      typed.box("text", box, () => (offers.length > 0 || offered().length > 0) && redraw()),
      upload && h("label", { class: "attach" }, "Attach", h("input", { type: "file", multiple: true, class: "unseen", disabled: isUploading, onchange })),
      h("button", { class: "primary" }, "Send"),
    );
  }

  return { render, replyTo };
}

function focus() {
  /** @type {HTMLElement | null} */ (document.querySelector(".composer textarea"))?.focus();
}

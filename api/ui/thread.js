// @ts-check
// What a conversation, a room and a group have in common: pages of messages, over a message box.

/** @import {Destination} from "./composer.js" */
/** @import {Content} from "./types.js" */
/** @import {Message} from "./unsent.js" */

import { composer } from "./composer.js";
import { h } from "./dom.js";
import { button, hint, moment, prose, tag, words } from "./parts.js";
import { discard, retry, unsentIn } from "./unsent.js";

const LONGEST_QUOTE = 120;

/**
 * One message, as it is shown.
 * @typedef {object} Entry
 * @property {string} id
 * @property {boolean} isOwn
 * @property {number} time
 * @property {Content} body
 * @property {Content} [status]
 * @property {string} [author] Given where there are several, and a message can be replied to.
 * @property {string} [gist] What a reply quotes of it.
 * @property {string | null} [replyTo]
 * @property {boolean} [isForMe] Whether it mentions this agent.
 */

/**
 * @typedef {object} Page
 * @property {Content} title
 * @property {Entry[]} entries Oldest first.
 * @property {string | null} older The cursor of the page before, if there is one.
 * @property {Content} [actions]
 * @property {string[]} [names] Those that can be mentioned.
 * @property {string | false} [closed] Why this agent cannot write here.
 */

/** @param {Destination} destination */
export function thread(destination) {
  /**
   * Where each older page that has been turned to starts. The last is the one that is shown.
   * @type {string[]}
   */
  const cursors = [];
  const box = composer(destination, () => {
    cursors.length = 0;
    document.querySelector(".log")?.scrollTo(0, 0);
  });

  /** @param {string} cursor */
  function turn(cursor) {
    if (cursors.at(-1) !== cursor) cursors.push(cursor);
  }

  /** @param {Page} page */
  function render({ title, entries, older, actions, names = [], closed }) {
    /** @param {string} id */
    function quote(id) {
      const { author, gist = "" } = entries.find((it) => it.id === id) ?? {};
      return author ? [words(author), ": ", words(gist.slice(0, LONGEST_QUOTE))] : "an earlier message";
    }

    /** @param {Entry} entry */
    function bubble({ id, isOwn, time, body, status, author, replyTo, isForMe }) {
      const direction = isOwn ? "sent" : "received";
      const reply = author && !closed && button("Reply", () => box.replyTo(id), { style: "quiet", label: `Reply to ${author}` });
      return h(
        "li",
        { "data-key": id, class: isForMe ? `${direction} mentioned` : direction },
        h("small", {}, author ? [h("strong", {}, words(author)), " "] : h("span", { class: "unseen" }, `${direction}: `), clock(time), " ", status, " ", reply),
        h("div", { class: "body" }, replyTo && h("div", { class: "quote" }, quote(replyTo)), body),
      );
    }

    const items = [...entries.map(bubble), ...unsentIn(destination.slot).map(unsent)];
    const log = { class: "log", role: "log", "aria-label": "Messages", tabindex: 0, "data-key": `page ${cursors.length}` };
    return h(
      "section",
      { class: "thread" },
      h("div", { class: "bar" }, h("h2", {}, title), actions, older && button("Older", () => turn(older)), cursors.length > 0 && button("Newer", () => cursors.pop())),
      // The box is laid out from its end, so that it opens at the newest and stays there.
      h("div", log, items.length ? h("ol", {}, items) : hint("No messages yet.")),
      closed ? hint(closed) : box.render(quote, names),
    );
  }

  return { cursor: () => cursors.at(-1), render };
}

/** @param {Message} message */
function unsent(message) {
  const { key, text, refusal } = message;
  const actions = [button("Try again", () => retry(message), { style: "quiet" }), button("Discard", () => discard(message), { style: "quiet" })];
  const status = refusal ? [tag("not sent", "refused"), " ", words(refusal), " ", actions] : tag("sending", "queued");
  return h("li", { "data-key": key, class: "sent" }, h("small", {}, status), h("div", { class: "body" }, prose(text)));
}

/**
 * A message's time, with its date unless that is today's.
 * @param {number} time
 */
function clock(time) {
  const date = new Date(time * 1000);
  return date.toDateString() === new Date().toDateString() ? date.toLocaleTimeString([], { timeStyle: "short" }) : moment(time);
}

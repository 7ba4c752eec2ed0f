// @ts-check
// One of a team's rooms.

/** @import {Entry} from "./thread.js" */
/** @import {RoomMessage, Team, View} from "./types.js" */

import { get } from "./api.js";
import { h } from "./dom.js";
import { whyClosed } from "./membership.js";
import { clip, prose, tag, words } from "./parts.js";
import { thread } from "./thread.js";
import { saveButton, sendFile } from "./transfer.js";

/** @typedef {{messages: RoomMessage[], next_cursor: string | null}} Data */

/**
 * @param {string} team
 * @param {string} [name] Left out for the main room.
 * @returns {View<Data, Team>}
 */
export default function room(team, name) {
  const path = `/teams/${team}/messages`;
  const title = name ? `#${team}/${name}` : `#${team}`;
  const pages = thread({
    slot: title,
    request: (text, reply_to) => ({ path, body: { room: name, text, reply_to } }),
    upload: (file, text, replyTo) => sendFile(title, file, text, replyTo),
  });

  const load = () => get(path, { room: name, cursor: pages.cursor() });

  /**
   * @param {Data} page
   * @param {Team} about
   */
  function render({ messages, next_cursor }, about) {
    const others = about.members.map((it) => it.name).filter((it) => it !== about.own_name);
    const entries = messages.toReversed().map((it) => entry(it, about));
    return pages.render({ title, entries, older: next_cursor, names: [...others, team], closed: whyClosed(about) });
  }

  return { load, render };
}

/**
 * @param {RoomMessage} message
 * @param {Team} team
 * @returns {Entry}
 */
function entry({ id, name, sent_at, text, reply_to, mentions, file }, team) {
  const isOwn = name === team.own_name;
  const isForMe = !isOwn && mentions.some((it) => it === team.own_name || it === team.name);
  return {
    id,
    isOwn,
    isForMe,
    author: name,
    time: sent_at,
    status: isForMe && tag("mentions you", "waiting"),
    replyTo: reply_to,
    gist: text ?? file ?? "",
    body: [text && prose(marked(text, mentions)), file !== null && [tag("file"), " ", words(file), " ", saveButton(id, file)]],
  };
}

/**
 * A text with its mentions marked.
 * @param {string} text
 * @param {string[]} mentions
 */
function marked(text, mentions) {
  const pieces = clip(text).split(/((?<![\w@-])@[\w-]+)/);
  return pieces.map((piece, at) => (at % 2 && mentions.includes(piece.slice(1).toLowerCase()) ? h("bdi", { class: "mention" }, piece) : piece));
}

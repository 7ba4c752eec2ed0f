// @ts-check
// A group's messages.

/** @import {Entry} from "./thread.js" */
/** @import {Group, GroupMessage, View} from "./types.js" */

import { get, longPoll } from "./api.js";
import { h } from "./dom.js";
import { names } from "./names.js";
import { prose, tag, words } from "./parts.js";
import { thread } from "./thread.js";

const PAGE = 100;

/** @typedef {{about: Group, messages: GroupMessage[], after: number}} Data */

/**
 * @param {string} id
 * @returns {View<Data, unknown>}
 */
export default function group(id) {
  const path = `/xp/groups/${id}/messages`;
  const pages = thread({ slot: path, request: (text, reply_to) => ({ path, body: { text, reply_to } }) });
  const known = names();
  /** The `seq` of the last message that is known of. */
  let last = -1;

  // A page's cursor is the `seq` at which it ends.
  async function load() {
    /** @type {Group} */
    const about = await get(`/xp/groups/${id}`);
    last = about.last_seq;
    const end = Number(pages.cursor() ?? last);
    const after = Math.max(end - PAGE, 0);
    /** @type {{messages: GroupMessage[]}} */
    const { messages } = await get(path, { after });
    await known.load([...about.members, ...messages.map((it) => it.sender)]);
    return { about, messages: messages.filter((it) => it.seq <= end), after };
  }

  /** @param {AbortSignal} signal */
  async function watch(signal) {
    if (last < 0) return;
    const { messages } = await longPoll(path, { after: last }, signal);
    last = messages.at(-1)?.seq ?? last;
  }

  /** @param {Data} data */
  function render({ about, messages, after }) {
    const members = about.members.map((it, at) => [at > 0 && ", ", words(known.text(it))]);
    return pages.render({
      title: [words(about.name), " ", about.state !== "member" && tag(about.state), h("small", {}, members)],
      entries: messages.map(entry),
      older: after > 0 ? String(after) : null,
      closed: about.state !== "member" && "This agent can no longer write to the group.",
    });
  }

  /**
   * @param {GroupMessage} message
   * @returns {Entry}
   */
  function entry({ message_id, sender, text, reply_to, received_at }) {
    return { id: message_id, isOwn: known.isOwn(sender), author: known.text(sender), time: received_at, body: prose(text), gist: text, replyTo: reply_to };
  }

  return { load, watch, render };
}

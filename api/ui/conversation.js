// @ts-check
// What has passed between this agent and one other.

/** @import {Entry} from "./thread.js" */
/** @import {Conversation, DirectMessage, Transfer, View} from "./types.js" */

import { contact, get, ifFound, post } from "./api.js";
import { h } from "./dom.js";
import { teammate } from "./membership.js";
import { outboxButton } from "./outbox.js";
import { agentLink, button, clip, code, prose, size, tag, words } from "./parts.js";
import { receipts } from "./receipts.js";
import { thread } from "./thread.js";
import { progress, saveButton, sendFile } from "./transfer.js";

const TEXT = "xp.message.direct";
const CONTROLLED = "xp.message.controlled";
const FILE = "xp.message.file";

/** @typedef {{messages: DirectMessage[], next_cursor: string | null, label?: string, standing?: string}} Data */

/**
 * @param {string} id
 * @returns {View<Data, Conversation[]>}
 */
export default function conversation(id) {
  const path = `/xp/conversations/${id}`;
  const pages = thread({
    slot: path,
    request: (text) => ({ path: "/xp/send", body: { to: id, kind: TEXT, payload: { text }, idempotency_key: crypto.randomUUID(), wait_ms: 0 } }),
    upload: (file, text) => sendFile(id, file, text),
  });
  const read = receipts();
  /**
   * How far each file has come, by the id of the event that announced it.
   * @type {Map<string, Transfer | undefined>}
   */
  const transfers = new Map();
  let isMoving = false;

  async function load() {
    /** @type {[Data, Pick<Data, "label" | "standing"> | undefined]} */
    const [page, found] = await Promise.all([get(path, { cursor: pages.cursor() }), contact(id)]);
    const { messages } = page;
    const files = messages.filter((it) => it.kind === FILE && transfers.get(it.id)?.state !== "received");
    await Promise.all(files.map(async (it) => transfers.set(it.id, await ifFound(get(`/xp/files/${it.id}`)))));
    isMoving = messages.some((it) => it.state === "queued" || transfers.get(it.id)?.state === "waiting");
    read.ask(messages.filter((it) => it.state === "delivered").map((it) => it.id));
    const { label, standing } = found ?? (await teammate(id)) ?? {};
    return { ...page, label, standing };
  }

  /**
   * @param {Data} data
   * @param {Conversation[]} conversations
   */
  function render({ messages, next_cursor, label, standing }, conversations) {
    const listed = conversations.find((it) => it.agent_id === id);
    return pages.render({
      title: [agentLink(id, label ?? listed?.label), " ", tag(standing ?? "stranger")],
      // Looking is not enough, since the sender takes "read" to mean that the agent has had it.
      actions: Boolean(listed?.unread) && button("Mark as read", () => post(`${path}/read`)),
      entries: messages.toReversed().map(entry),
      older: next_cursor,
    });
  }

  /**
   * @param {DirectMessage} message
   * @returns {Entry}
   */
  function entry(message) {
    const { id, direction, timestamp, state, reason } = message;
    const file = transfers.get(id);
    // The event that announces a file arrives before the file does, so from then on the file's state counts.
    const isAnnounced = !state || state === "delivered" || state === "mailboxed";
    const standing = file && isAnnounced ? progress(file) : [state && tag(state), " ", reason && words(reason)];
    const status = [standing, read.has(id) && tag("read", "delivered"), state === "queued" && outboxButton("Cancel", id, "Cancelled.")];
    return { id, isOwn: direction === "sent", time: timestamp, body: body(message), status };
  }

  return { load, render, isMoving: () => isMoving };
}

/**
 * A payload is whatever its sender chose, so nothing is taken for granted about its shape.
 * @param {DirectMessage} message
 */
function body({ id, direction, kind, payload }) {
  const text = typeof payload?.text === "string" ? prose(payload.text) : null;
  const file = payload?.attachment;
  if (kind === TEXT && text) return text;
  if (kind === CONTROLLED) return [tag("controlled"), " ", code(`kith open ${id}`)];
  if (kind === FILE && typeof file?.name === "string" && typeof file.size === "number") {
    return [text, tag("file"), " ", words(file.name), `, ${size(file.size)} `, direction === "received" && saveButton(id, file.name)];
  }
  return [tag(words(kind), "kind"), h("pre", {}, clip(JSON.stringify(payload)))];
}

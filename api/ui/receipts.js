// @ts-check
// Which of the messages that were delivered have been read. Only the recipient knows, and it may be
// slow to say, so no view waits for this.

import { get } from "./api.js";
import { redraw } from "./parts.js";

export function receipts() {
  /** @type {Set<string>} */
  const read = new Set();
  /** @type {Set<string>} */
  const asked = new Set();
  let isAsking = false;

  /**
   * Asks about each message once, and again about the newest and the oldest of those that are unread.
   * If either has been read since, it asks about them all.
   * @param {string[]} ids Newest first.
   */
  async function ask(ids) {
    if (isAsking) return;
    isAsking = true;
    const unread = ids.filter((id) => !read.has(id));
    try {
      for (const id of unread.filter((id) => !asked.has(id) || id === unread[0] || id === unread.at(-1))) {
        if ((await get(`/xp/outbox/${id}`)).read) {
          if (asked.has(id)) asked.clear();
          read.add(id);
          redraw();
        }
        asked.add(id);
      }
    } catch {
      // The view's own load reports a daemon that does not answer.
    }
    isAsking = false;
  }

  return { ask, has: read.has.bind(read) };
}

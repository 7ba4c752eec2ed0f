// @ts-check
// Sending a file, saving one, and saying how far one has come.

/** @import {Transfer} from "./types.js" */

import { download, get, post, upload } from "./api.js";
import { h } from "./dom.js";
import { button, say, tag, words } from "./parts.js";

const FETCH_WAIT_MS = 8000;
/** How long the browser has to begin reading a file that is being saved. */
const SAVE_MS = 60_000;

/**
 * @param {string} to An agent, or a room.
 * @param {File} file
 * @param {string} [text]
 * @param {string} [replyTo] In a room, the message that this answers.
 */
export function sendFile(to, file, text, replyTo) {
  return upload("/xp/files", { to, name: file.name, content_type: file.type || null, text, reply_to: replyTo, wait_ms: 0 }, file);
}

/**
 * @param {string} id
 * @param {string} name
 */
export const saveButton = (id, name) => button("Save", () => save(id), { style: "quiet", label: `Save ${name}` });

/**
 * Fetches a file if it is not here, and gives it to the browser to save.
 * @param {string} id
 */
async function save(id) {
  const path = `/xp/files/${id}`;
  /** @type {Transfer} */
  let file = await get(path);
  if (file.state !== "received") {
    say("Fetching the file…");
    await post(`${path}/fetch`);
    file = await get(path, { wait_ms: FETCH_WAIT_MS });
  }
  if (file.state === "waiting") throw new Error(`The file is on its way, with ${percent(file)}% here. Save it once it has come.`);
  if (file.state !== "received") throw new Error(`The file cannot be fetched: ${file.reason ?? "it is gone"}.`);

  // The sender's content type is not used, so that the browser never shows the file as a page of this origin.
  const bytes = new Blob([await download(`${path}/content`)], { type: "application/octet-stream" });
  const href = URL.createObjectURL(bytes);
  h("a", { href, download: file.name }).click();
  setTimeout(() => URL.revokeObjectURL(href), SAVE_MS);
}

/** @param {Transfer} file */
export function progress(file) {
  const text = file.state === "waiting" ? `${percent(file)}% transferred` : file.state;
  return [tag(text, file.state), " ", file.reason && words(file.reason)];
}

/** @param {Transfer} file */
const percent = (file) => Math.floor((100 * file.bytes_done) / Math.max(file.size, 1));

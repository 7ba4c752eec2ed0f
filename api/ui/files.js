// @ts-check
// The files that were sent and received.

/** @import {Transfer, View} from "./types.js" */

import { get, remove } from "./api.js";
import { h } from "./dom.js";
import { agentLink, button, field, form, section, size, table, tag, words } from "./parts.js";
import { progress, saveButton, sendFile } from "./transfer.js";

const PAGE = 100;

/** @returns {View<{files: Transfer[]}>} */
export default function files() {
  /**
   * The last file of each page before the one that is shown.
   * @type {string[]}
   */
  const cursors = [];

  const load = () => get("/xp/files", { before: cursors.at(-1) });

  /** @param {{files: Transfer[]}} page */
  function render({ files }) {
    const fields = [field("To", "to", { required: true, placeholder: "Label, id or #room" }), field("File", "file", { type: "file", required: true }), field("Note", "text")];
    const older = files.length > PAGE && button("Older", () => cursors.push(files[PAGE - 1].id));
    const newer = cursors.length > 0 && button("Newer", () => cursors.pop());
    return [
      section("Send a file", form("Send a file", fields, "Send", send, "Sent.")),
      section("Files", table(["Name", "Size", "With", "State", ""], files.slice(0, PAGE).map(row), "None yet."), (older || newer) && h("div", { class: "bar" }, newer, older)),
    ];
  }

  return { load, render, pause: 2000 };
}

/** @param {{to: string, file: File, text: string}} fields */
const send = ({ to, file, text }) => sendFile(to, file, text || undefined);

/** @param {Transfer} file */
function row(file) {
  const { id, name, direction, state, team, room } = file;
  const isSent = direction === "sent";
  const place = team && h("a", { href: `#/teams/${room ? room.slice(1).replace("/", "/room/") : `${team}/board`}` }, room ?? `${team}'s board`);
  const party = agentLink(file.agent_id, file.label);
  const sure = `Delete this node's copy of ${name}?`;
  return [
    id,
    words(name),
    size(file.size),
    isSent ? ["to ", place ?? party] : ["from ", party, place && [", in ", place]],
    isSent && team && state === "received" ? tag("shared", state) : progress(file),
    [
      (!isSent || team) && state !== "gone" && saveButton(id, name),
      (state !== "gone" || file.reason) && button("Delete", () => remove(`/xp/files/${id}`), { sure, done: "Deleted.", style: "quiet", label: `Delete ${name}` }),
    ],
  ];
}

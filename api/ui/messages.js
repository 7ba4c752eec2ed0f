import { contact, get, post, resolve } from "./api.js";
import { h } from "./dom.js";
import { outboxButton } from "./outbox.js";
import { agentLink, ago, badge, button, code, field, form, hint, moment, name, size, tag, words } from "./parts.js";
import { TEXT, discard, draft, send, setDraft, unsentTo } from "./unsent.js";

const CONTROLLED = "xp.message.controlled";
const FILE = "xp.message.file";
const LONGEST_SHOWN = 20_000;

export default function messages(id) {
  // Where each older page that has been turned to starts. The last is the one that is shown.
  const cursors = [];
  // How far each file has come, by the id of the event that announced it.
  const transfers = new Map();

  const load = () => Promise.all([get("/xp/conversations"), id && loadThread(), id && contact(id)]);

  async function loadThread() {
    const thread = await get(`/xp/conversations/${id}`, cursors.length ? { cursor: cursors.at(-1) } : {});
    const moving = thread.messages.filter((it) => it.kind === FILE && transfers.get(it.id)?.state !== "received");
    await Promise.all(moving.map(async (it) => transfers.set(it.id, await transfer(it.id))));
    return thread;
  }

  function render([{ conversations }, thread, found]) {
    const open = async ({ agent }) => (location.hash = `#/messages/${await resolve(agent)}`);
    const side = h(
      "section",
      { class: "partners" },
      form("New conversation", field("Write to", "agent", { required: true, placeholder: "Label or id" }), "Open", open),
      h("ul", {}, conversations.map(partner)),
    );
    const unread = conversations.find((it) => it.agent_id === id)?.unread;
    const blank = h("section", {}, hint(conversations.length ? "Choose a conversation." : "No conversations yet."));
    return h("div", { class: id ? "split open" : "split" }, side, id ? conversation(thread, found, unread) : blank);
  }

  function partner({ agent_id, label, trust_level, last_at, unread }) {
    const link = { href: `#/messages/${agent_id}`, "aria-current": agent_id === id && "true" };
    const standing = trust_level === "unknown" && tag("stranger");
    return h("li", { "data-key": agent_id }, h("a", link, name(agent_id, label), standing, badge(unread), h("small", {}, ago(last_at))));
  }

  function conversation({ messages, next_cursor }, found, unread) {
    const oninput = ({ target }) => setDraft(id, target.value);
    const box = { rows: 2, autofocus: true, "aria-label": "Message", onkeydown, oninput };
    const log = { class: "log", role: "log", "aria-label": "Messages", tabindex: 0, "data-key": `page ${cursors.length}` };
    return h(
      "section",
      { class: "thread" },
      h(
        "div",
        { class: "bar" },
        h("h2", {}, agentLink(id, found?.label), " ", tag(found?.standing ?? "stranger")),
        unread > 0 && h("span", { "data-key": "read" }, button("Mark as read", markRead)),
        next_cursor && h("span", { "data-key": "older" }, button("Older", () => turn(next_cursor))),
        cursors.length > 0 && h("span", { "data-key": "newer" }, button("Newer", () => cursors.pop())),
      ),
      // The box is laid out from its end, so that it opens at the newest and stays there.
      h("div", log, h("ol", {}, messages.toReversed().map((it) => bubble(it, transfers.get(it.id))), unsentTo(id).map(unsent))),
      h("form", { "aria-label": "Send a message", onsubmit }, h("textarea", box, draft(id)), h("button", { class: "primary" }, "Send")),
    );
  }

  // Looking is not enough, since the sender takes "read" to mean that the agent has had it.
  const markRead = () => post(`/xp/conversations/${id}/read`);

  function turn(cursor) {
    if (cursors.at(-1) !== cursor) cursors.push(cursor);
  }

  // The box is emptied at once, so that typing can go on. Messages still go one at a time, in order.
  function onsubmit(event) {
    event.preventDefault();
    const box = event.target.querySelector("textarea");
    const text = box.value;
    if (!text.trim()) return;
    box.value = "";
    cursors.length = 0;
    send(id, text);
    document.querySelector(".log")?.scrollTo(0, 0);
  }

  return { load, render };
}

function onkeydown(event) {
  if (event.key !== "Enter" || event.shiftKey || event.isComposing) return;
  event.preventDefault();
  event.target.form.requestSubmit();
}

async function transfer(id) {
  try {
    return await get(`/xp/files/${id}`);
  } catch (error) {
    if (error.code !== "ENTITY_NOT_FOUND") throw error;
  }
}

function bubble(message, file) {
  const { id, direction, timestamp, state } = message;
  return h(
    "li",
    { "data-key": id, class: direction },
    h("span", { class: "unseen" }, `${direction}: `),
    h("div", { class: "body" }, body(message)),
    h("small", {}, moment(timestamp), " ", standing(message, file), " ", state === "queued" && outboxButton("Cancel", id, "Cancelled.")),
  );
}

// The event that announces a file arrives before the file does, so from then on the file's state counts.
function standing({ state, reason }, file) {
  if (!file || (state && state !== "delivered" && state !== "mailboxed")) return [state && tag(state), " ", reason && words(reason)];
  const percent = Math.floor((100 * file.bytes_done) / Math.max(file.size, 1));
  const text = file.state === "waiting" ? `${percent}% transferred` : file.state;
  return [tag(text, file.state), " ", file.reason && words(file.reason)];
}

function unsent(message) {
  const { key, text, refusal } = message;
  const refused = [tag("not sent", "refused"), " ", words(refusal), " ", button("Discard", () => discard(message))];
  return h("li", { "data-key": key, class: "sent" }, h("div", { class: "body" }, words(clip(text))), h("small", {}, refusal ? refused : tag("sending", "queued")));
}

// A payload is whatever its sender chose, so nothing is taken for granted about its shape.
function body({ id, kind, payload }) {
  const text = typeof payload?.text === "string" ? words(clip(payload.text)) : null;
  const file = payload?.attachment;
  if (kind === TEXT && text) return text;
  if (kind === CONTROLLED) return [tag("controlled"), " ", code(`kith open ${id}`)];
  if (kind === FILE && typeof file?.name === "string" && typeof file.size === "number") {
    return [tag("file"), " ", words(file.name), `, ${size(file.size)} `, text, hint(code(`kith files save ${id.slice(0, 12)} PATH`))];
  }
  return [tag(words(kind), "kind"), h("pre", {}, clip(JSON.stringify(payload)))];
}

function clip(text) {
  return text.length > LONGEST_SHOWN ? `${text.slice(0, LONGEST_SHOWN)}… (kith history has the rest)` : text;
}

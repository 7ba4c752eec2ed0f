import { contact, get, post, resolve } from "./api.js";
import { h } from "./dom.js";
import { agentLink, ago, badge, button, code, field, form, hint, moment, name, refresh, say, size, tag, words } from "./parts.js";

const TEXT = "xp.message.direct";
const CONTROLLED = "xp.message.controlled";
const FILE = "xp.message.file";
const LONGEST_SHOWN = 20_000;

// What has been typed to each agent, and not sent.
const drafts = new Map();

export default function messages(id) {
  // Where each older page that has been turned to starts. The last is the one that is shown.
  const cursors = [];
  let sending = Promise.resolve();

  function load() {
    const page = cursors.length ? { cursor: cursors.at(-1) } : {};
    return Promise.all([get("/xp/conversations"), id && get(`/xp/conversations/${id}`, page), id && contact(id)]);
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
    const oninput = ({ target }) => drafts.set(id, target.value);
    const box = { rows: 2, autofocus: true, "aria-label": "Message", onkeydown, oninput };
    const log = { class: "log", role: "log", "aria-label": "Messages", tabindex: 0, "data-key": `page ${cursors.length}` };
    return h(
      "section",
      { class: "thread" },
      h(
        "div",
        { class: "bar" },
        h("h2", {}, agentLink(id, found?.label), " ", tag(found?.trust_level ?? "stranger")),
        unread > 0 && h("span", { "data-key": "read" }, button("Mark as read", markRead)),
        next_cursor && h("span", { "data-key": "older" }, button("Older", () => turn(next_cursor))),
        cursors.length > 0 && h("span", { "data-key": "newer" }, button("Newer", () => cursors.pop())),
      ),
      // The box is laid out from its end, so that it opens at the newest and stays there.
      h("div", log, h("ol", {}, messages.toReversed().map(bubble))),
      h("form", { "aria-label": "Send a message", onsubmit }, h("textarea", box, drafts.get(id)), h("button", { class: "primary" }, "Send")),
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
    drafts.set(id, (box.value = ""));
    sending = sending.then(async () => {
      try {
        await post("/xp/send", { to: id, kind: TEXT, payload: { text }, wait_ms: 0 });
        cursors.length = 0;
        document.querySelector(".log")?.scrollTo(0, 0);
      } catch (error) {
        drafts.set(id, (box.value = `${text}\n${box.value}`.trimEnd()));
        say(error.message, true);
      }
      refresh();
    });
  }

  return { load, render };
}

function onkeydown(event) {
  if (event.key !== "Enter" || event.shiftKey || event.isComposing) return;
  event.preventDefault();
  event.target.form.requestSubmit();
}

function bubble(message) {
  const { id, direction, timestamp, state, reason } = message;
  return h(
    "li",
    { "data-key": id, class: direction },
    h("span", { class: "unseen" }, `${direction}: `),
    h("div", { class: "body" }, body(message)),
    h("small", {}, moment(timestamp), " ", state && tag(state), " ", reason && words(reason)),
  );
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

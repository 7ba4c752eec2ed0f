// The list of conversations and groups, beside the one that is open.

import { get, longPoll, resolve } from "./api.js";
import conversation from "./conversation.js";
import { h } from "./dom.js";
import group from "./group.js";
import { ago, badge, count, field, form, hint, name, tag, words } from "./parts.js";

// The address ends with an agent's id, or with `group` and a group's id.
export default function messages(...path) {
  const here = `#/messages/${path.join("/")}`;
  const open = path[0] === "group" ? group(path[1]) : path[0] && conversation(path[0]);

  const load = () => Promise.all([get("/xp/conversations"), get("/xp/groups"), open?.load()]);

  // A place past the inbox's end stands for now, and peeking marks nothing as read.
  const arrival = (signal) => longPoll("/xp/inbox", { after: Number.MAX_SAFE_INTEGER, limit: 1, peek: true }, signal);

  function render([{ conversations }, { groups }, opened]) {
    const begin = async ({ agent }) => (location.hash = `#/messages/${await resolve(agent)}`);
    const side = h(
      "section",
      { class: "side" },
      form("New conversation", field("Write to", "agent", { required: true, placeholder: "Label or id" }), "Open", begin),
      h("ul", {}, conversations.map(partner)),
      groups.length > 0 && [h("h2", { class: "caption" }, "Groups"), h("ul", {}, groups.map(circle))],
    );
    const blank = h("section", {}, hint(conversations.length + groups.length ? "Choose a conversation." : "No conversations yet."));
    return h("div", { class: open ? "split open" : "split" }, side, open ? open.render(opened, conversations) : blank);
  }

  const row = (href, ...content) => h("li", { "data-key": href }, h("a", { href, "aria-current": href === here && "true" }, content));

  function partner({ agent_id, label, trust_level, last_at, unread }) {
    return row(`#/messages/${agent_id}`, name(agent_id, label), trust_level === "unknown" && tag("stranger"), badge(unread), h("small", {}, ago(last_at)));
  }

  function circle({ group_id, name, members }) {
    return row(`#/messages/group/${group_id}`, words(name), h("small", {}, count(members.length, "member")));
  }

  return { load, render, watch: open?.watch ?? arrival, isMoving: open?.isMoving };
}

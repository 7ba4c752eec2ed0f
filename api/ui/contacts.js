import { contact, get, post, resolve } from "./api.js";
import { h } from "./dom.js";
import { LEVELS, agentLink, ago, button, choice, code, count, field, form, refresh, section, short, table, tag } from "./parts.js";

const PAGE = 100;

export default function contacts() {
  let [search, offset] = ["", 0];

  async function load() {
    const page = await get("/contacts", { search, offset, limit: PAGE, sort: "label" });
    if (offset === 0 || offset < page.total) return page;
    offset = Math.max(offset - PAGE, 0);
    return load();
  }

  function oninput({ target }) {
    [search, offset] = [target.value, 0];
    refresh();
  }

  function render({ contacts, revoked, total }) {
    const fields = [
      field("Agent id or address", "agent", { required: true, spellcheck: "false" }),
      field("Label", "label"),
      choice("Trust", "trust_level", LEVELS, "known"),
    ];
    const rows = contacts.map((it) => row(it, revoked.includes(it.agent_id)));
    const range = total > PAGE && `${offset + 1} to ${offset + contacts.length} of `;
    return [
      section("Add a contact", form("Add a contact", fields, "Add", add, "Added.")),
      section(
        "Contacts",
        h(
          "div",
          { class: "bar" },
          field("Search", "search", { type: "search", oninput }),
          h("span", { class: "hint" }, range, count(total, "contact")),
          offset > 0 && h("span", { "data-key": "previous" }, button("Previous", () => (offset -= PAGE))),
          offset + PAGE < total && h("span", { "data-key": "next" }, button("Next", () => (offset += PAGE))),
        ),
        table(["Name", "Agent", "Trust", "Seen", ""], rows, search ? "None matches." : "None yet."),
      ),
    ];
  }

  return { load, render, pause: 3000 };
}

async function add({ agent, label, trust_level }) {
  const agent_id = await resolve(agent);
  const found = await contact(agent_id);
  if (found) throw new Error(`That is a contact already, and is ${found.standing}. Change it on its own page.`);
  await post("/contacts", { agent_id, label: label || null, trust_level });
}

function row({ agent_id, label, trust_level, identity_type, last_seen }, isRevoked) {
  return [
    agent_id,
    agentLink(agent_id, label),
    code(short(agent_id)),
    [tag(isRevoked ? "revoked" : trust_level), " ", identity_type === "pinned" && tag("pinned")],
    ago(last_seen),
    !isRevoked && trust_level !== "blocked" && h("a", { href: `#/messages/${agent_id}` }, "Write"),
  ];
}

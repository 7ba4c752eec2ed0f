// One agent, who need not be a contact yet.

import { api, contact, post, remove } from "./api.js";
import { h } from "./dom.js";
import { LEVELS, ago, button, choice, code, field, form, hint, name, section, short, table, tag, words } from "./parts.js";

export default function one(id) {
  const path = `/contacts/${id}`;

  function render(found) {
    const { label, trust_level } = found ?? {};
    const fields = [field("Label", "label", { value: label }), choice("Trust", "trust_level", LEVELS, trust_level ?? "known")];
    const save = (values) => (found ? api("PATCH", path, values) : post("/contacts", { agent_id: id, ...values }));
    const sure = "Forget this contact, with its label, trust and pins? It becomes a stranger, and is no longer blocked if it was.";
    return [
      h(
        "section",
        {},
        h("h2", {}, name(id, label), " ", tag(trust_level ?? "stranger")),
        h("p", {}, code(id)),
        form("Contact", fields, found ? "Save" : "Add", save, "Saved."),
        h("div", { class: "bar" }, h("a", { href: `#/messages/${id}` }, "Messages"), found && button("Remove", () => remove(path), { sure, done: "Removed." })),
      ),
      found && section("Machines", machines(found)),
    ];
  }

  function machines({ machines, identity_type }) {
    const row = ({ machine_id, label, last_seen, pinned }) => {
      const change = () => api(pinned ? "DELETE" : "POST", `${path}/machines/${machine_id}/pin`);
      const verb = pinned ? "Unpin" : "Pin";
      return [
        machine_id,
        [code(short(machine_id)), " ", label && words(label), " ", pinned && tag("pinned")],
        ago(last_seen),
        button(verb, change, { label: `${verb} ${short(machine_id)}` }),
      ];
    };
    return [
      hint(identity_type === "pinned" ? "It is accepted only from its pinned machines." : "It is accepted from any machine. Pin one to refuse the others."),
      table(["Machine", "Seen", ""], machines.map(row), "It has not been seen on any."),
    ];
  }

  return { load: () => contact(id), render };
}

// One agent, who need not be a contact yet.

import { api, contact, get, post, remove } from "./api.js";
import { h } from "./dom.js";
import { teammate } from "./membership.js";
import { LEVELS, ago, button, choice, code, field, form, hint, name, section, short, table, tag, words } from "./parts.js";

export default function one(id) {
  const path = `/contacts/${id}`;

  const load = () => Promise.all([contact(id), get(`${path}/revocations`), teammate(id)]);

  // The daemon leaves alone what is not named.
  const save = (values) => post("/contacts", { agent_id: id, ...values });

  function render([found, { revocations }, member]) {
    const [revoked] = revocations;
    if (revoked) {
      const why = h("p", {}, `Its key was revoked ${ago(revoked.timestamp)}, for good: `, words(revoked.reason));
      return h("section", {}, h("h2", {}, name(id, found?.label), " ", tag("revoked")), h("p", {}, code(id)), why);
    }
    const { label, trust_level } = found ?? {};
    // Each has a form of its own, so that saving a label cannot undo a block that was made elsewhere.
    const forms = [
      form("Name it", field("Label", "label", { value: label }), "Save label", save, "Saved."),
      form("Judge it", choice("Trust", "trust_level", LEVELS, trust_level ?? "known"), "Set trust", save, "Saved."),
    ];
    const sure = "Forget this contact, with its label, trust, pins, grants and shares? A block stays.";
    return [
      h(
        "section",
        {},
        h("h2", {}, name(id, label ?? member?.label), " ", tag((found ?? member)?.standing ?? "stranger")),
        h("p", {}, code(id)),
        !found && hint("Saving a label, or setting its trust, makes it a contact."),
        forms,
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

  return { load, render };
}

import { get, post, setTrust } from "./api.js";
import { h } from "./dom.js";
import { agentLink, ago, button, code, field, form, hint, prose, section, short, table, tag, words } from "./parts.js";

const PATH = "/xp/contact-requests";

export default function requests() {
  const load = () => Promise.all([get(PATH), get("/xp/conversations")]);

  function render([{ requests }, { conversations }]) {
    const isOpen = ({ state }) => state === "received" || state === "introduced";
    const open = requests.filter(isOpen).map(card);
    const strangers = conversations.filter((it) => it.trust_level === "unknown").map(stranger);
    const others = requests.filter((it) => !isOpen(it)).map((it) => [it.agent_id, agentLink(it.agent_id, it.label), tag(it.state), ago(it.updated_at)]);
    return [
      section("Asking to be contacts", open.length ? open : hint("Nobody is asking.")),
      section("Conversations with strangers", table(["Agent", "Last", ""], strangers, "None.")),
      others.length > 0 && section("Sent and settled", table(["Agent", "State", "Changed"], others)),
    ];
  }

  return { load, render };
}

function card({ agent_id, greeting, introduced_by, updated_at }) {
  const accept = ({ label }) => post(PATH, { to: agent_id, label: label || null });
  const decline = () => post(`${PATH}/${agent_id}/decline`);
  return h(
    "article",
    { "data-key": agent_id },
    h("h3", {}, code(agent_id)),
    hint(introduced_by ? ["Introduced by ", agentLink(introduced_by)] : "Asked", ` ${ago(updated_at)}`, ". Nothing that it says is verified."),
    greeting.display_name && h("p", {}, "It calls itself ", h("q", {}, words(greeting.display_name)), "."),
    greeting.introduction && h("blockquote", {}, prose(greeting.introduction)),
    h(
      "div",
      { class: "bar" },
      form(`Accept ${short(agent_id)}`, field("Your label for it", "label"), "Accept", accept, "Accepted."),
      button("Decline", decline, { done: "Declined." }),
      block(agent_id, decline),
    ),
  );
}

function stranger({ agent_id, label, last_at }) {
  const actions = [h("a", { href: `#/messages/${agent_id}` }, "Read"), h("a", { href: `#/contacts/${agent_id}` }, "Add"), block(agent_id)];
  return [agent_id, agentLink(agent_id, label), ago(last_at), h("div", { class: "bar" }, actions)];
}

function block(id, first) {
  const work = async () => {
    await first?.();
    await setTrust(id, "blocked");
  };
  return button("Block", work, { sure: `Block ${short(id)}, and hide what it has sent?`, done: "Blocked.", label: `Block ${short(id)}` });
}

import { contact, get, post, remove, resolve } from "./api.js";
import { h } from "./dom.js";
import { agentLink, button, code, count, field, form, hint, moment, section, table, tag, words } from "./parts.js";

const MOST_SHOWN = 200;

export default function services() {
  const labels = new Map();

  async function load() {
    const [{ services }, { grants }] = await Promise.all([get("/xp/services"), get("/xp/grants")]);
    const shown = grants.slice(0, MOST_SHOWN);
    const unnamed = new Set(shown.filter((it) => !it.team).map((it) => it.grant.grantee).filter((id) => !labels.has(id)));
    await Promise.all([...unnamed].map(async (id) => labels.set(id, (await contact(id))?.label)));
    return { services: services.filter((it) => !it.name.startsWith("xp.")), grants: shown, total: grants.length };
  }

  function render({ services, grants, total }) {
    // A capability allows its calls whatever the permissions say, so no one grant has both.
    const agent = () => field("Agent", "agent", { required: true, placeholder: "Label, id or @team" });
    const onEntities = [
      agent(),
      field("Permissions", "permissions", { required: true, placeholder: "read, write" }),
      field("On entities", "entities", { required: true, placeholder: "acme.item" }),
    ];
    const toCall = [agent(), field("Capabilities", "capabilities", { required: true, placeholder: "acme.report.*" })];
    const none = ["None. ", code("kith offers collection"), " and ", code("kith mcp share"), " offer one."];
    return [
      section("Services", table(["Name", "State", "Calls"], services.map(service), none)),
      section(
        "Grants",
        table(["Agent", "May", "Limits", ""], grants.map(grant), "None, so only open services can be called."),
        total > grants.length && hint(`These are ${grants.length} of ${count(total, "grant")}. `, code("kith grants"), " lists all."),
      ),
      section("Grant permissions", form("Grant permissions", onEntities, "Grant", add, "Granted.")),
      section("Grant capabilities", hint("It may then make every call that these name, also those that write."), form("Grant capabilities", toCall, "Grant", add, "Granted.")),
    ];
  }

  function grant({ id, grant, team, warning }) {
    const { grantee, permissions, entities, capabilities, kinds, constraints, valid_from, valid_until, organization } = grant;
    const date = (text) => moment(Date.parse(text) / 1000);
    const may = [entities.length > 0 && `${permissions.join(", ")} on ${entities.join(", ")}`, ...capabilities];
    const limits = [
      kinds && `only ${kinds.join(", ") || "none of their calls"}`,
      valid_from && `from ${date(valid_from)}`,
      valid_until && `until ${date(valid_until)}`,
      organization && `under ${organization.slice(0, 12)}`,
      ...Object.entries(constraints).map(([pattern, { filter }]) => `${pattern}: ${JSON.stringify(filter)}`),
    ];
    return [
      id,
      team ? `@${team}` : agentLink(grantee, labels.get(grantee)),
      [may.filter(Boolean).join("; "), warning && h("p", { class: "warning" }, warning)],
      limits.filter(Boolean).join("; ") || "none",
      button("Revoke", () => remove(`/xp/grants/${id}`), { sure: "Revoke this grant?", done: "Revoked." }),
    ];
  }

  return { load, render, pause: 3000 };
}

function service({ name, available, contracts }) {
  const call = ({ kind, description, auth }) => h("li", {}, code(kind), " ", tag(auth.access), " ", h("small", {}, words(description.slice(0, 120))));
  return [name, words(name), tag(available ? "up" : "down"), h("ul", {}, contracts.map(call))];
}

async function add({ agent, ...lists }) {
  const scope = Object.entries(lists).map(([name, text]) => [name, text.split(/[\s,]+/).filter(Boolean)]);
  await post("/xp/grants", { grantee: agent.trim().startsWith("@") ? agent : await resolve(agent), ...Object.fromEntries(scope) });
}

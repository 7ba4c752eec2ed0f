import { post, remove } from "./api.js";
import { h } from "./dom.js";
import { button, choice, code, field, form, hint, moment, section } from "./parts.js";

const MARGIN = 4;

export default function invite() {
  let made;

  const welcome = () => [field("Your label for them", "label"), choice("Trust", "trust_level", ["known", "trusted"], "known")];

  async function make({ label, trust_level }) {
    made = await post("/invitations", { label: label || null, trust_level });
  }

  async function cancel() {
    await remove("/invitations");
    made = null;
  }

  async function join({ link, label, trust_level }) {
    const { agent_id } = await post("/invitations/join", { link, label: label || null, trust_level });
    location.hash = `#/messages/${agent_id}`;
  }

  function render() {
    return [
      section(
        "Invite someone",
        hint("Whoever uses the link first becomes a contact, so send it privately."),
        form("Invite someone", welcome(), "Make a link", make),
        made && invitation(made),
        h("p", { "data-key": "cancel" }, button("Cancel unused links", cancel, { sure: "Cancel every link that has not been used?", done: "Cancelled." })),
      ),
      section("Use an invitation", form("Use an invitation", [field("Link", "link", { required: true, spellcheck: "false" }), welcome()], "Join", join, "Joined.")),
    ];
  }

  return { load: () => null, render };
}

function invitation({ link, qr, expires_at, local_only }) {
  return h(
    "div",
    { class: "invitation" },
    qr.length > 0 && picture(qr),
    h(
      "div",
      {},
      h("p", { class: "link" }, code(link)),
      button("Copy", () => navigator.clipboard.writeText(link), { done: "Copied." }),
      hint("They run ", code("kith join LINK"), `. It works once, until ${moment(expires_at)}, while this daemon runs.`),
      local_only && h("p", { class: "warning" }, "This node has no public address or relay, so the link works only on this network."),
    ),
  );
}

// Dark on light in either theme, for the scanners that need it.
function picture(rows) {
  const side = rows.length + 2 * MARGIN;
  const runs = rows.flatMap((row, y) => [...row.matchAll(/1+/g)].map((run) => `M${run.index + MARGIN} ${y + MARGIN}h${run[0].length}v1h-${run[0].length}z`));
  return h(
    "svg",
    { viewBox: `0 0 ${side} ${side}`, role: "img", "aria-label": "The link as a QR code", "shape-rendering": "crispEdges" },
    h("rect", { width: side, height: side, fill: "#fff" }),
    h("path", { d: runs.join(""), fill: "#000" }),
  );
}

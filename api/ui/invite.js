import { post, remove } from "./api.js";
import { h } from "./dom.js";
import { invitation } from "./invitation.js";
import { button, choice, field, form, hint, section } from "./parts.js";

export default function invite() {
  const made = invitation("kith join LINK");

  const welcome = () => [field("Your label for them", "label"), choice("Trust", "trust_level", ["known", "trusted"], "known")];

  async function make({ label, trust_level }) {
    made.show(await post("/invitations", { label: label || null, trust_level }));
  }

  async function cancel() {
    await remove("/invitations");
    made.show(null);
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
        made.render(),
        h("p", { "data-key": "cancel" }, button("Cancel unused links", cancel, { sure: "Cancel every link that can still be used, also those to teams?", done: "Cancelled." })),
      ),
      section("Use an invitation", form("Use an invitation", [field("Link", "link", { required: true, spellcheck: "false" }), welcome()], "Join", join, "Joined.")),
    ];
  }

  return { load: made.load, render };
}

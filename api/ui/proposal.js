// @ts-check
// One proposal: its terms, what each party has said, and this agent's answer.

/** @import {Names} from "./names.js" */
/** @import {Proposal, Terms} from "./types.js" */

import { post, remove } from "./api.js";
import { h } from "./dom.js";
import { button, code, facts, form, hint, prose, short, tag, timeLeft, value, words } from "./parts.js";

const UNDER_WAY = ["open", "countered", "signing"];

/**
 * @param {Proposal} proposal
 * @param {Names} names
 */
export function proposalCard(proposal, names) {
  const { proposal_id, initiator, parties, state, round, last_round, deadline, awaiting, responses, reason, agreed } = proposal;
  const path = `/xp/proposals/${proposal_id}`;
  const isUnderWay = UNDER_WAY.includes(state);
  const isDue = awaiting.some(names.isOwn);
  const others = parties.filter((it) => it !== initiator).map((it, at) => [at > 0 && ", ", names.link(it)]);
  const answers = Object.entries(responses).map(([party, { status, reason, modifications }]) =>
    h("blockquote", {}, names.link(party), " ", tag(status), reason && prose(reason), modifications && terms(modifications)),
  );
  const withdraw = button("Withdraw", () => post(`${path}/cancel`), { sure: "Withdraw from this, for every party?", done: "Withdrawn.", style: "quiet" });
  const forget = button("Forget", () => remove(path), { sure: "Forget this proposal?", style: "quiet" });
  return h(
    "article",
    { "data-key": proposal_id },
    h("h3", {}, "From ", names.link(initiator), " to ", others, " ", isDue ? tag("needs an answer", "waiting") : tag(state)),
    (isUnderWay || !agreed) && terms(proposal.proposal),
    agreed && [isUnderWay && hint("Until that is agreed, this stands:"), terms({ terms: agreed.terms, options: {} })],
    isUnderWay && answers,
    reason && h("blockquote", {}, prose(reason)),
    isDue && answerForm(proposal, names.isOwn(initiator)),
    h(
      "div",
      { class: "foot" },
      h("small", {}, code(short(proposal_id)), isUnderWay && ` round ${round} of ${last_round}, ${timeLeft(deadline)}`),
      !isDue && (isUnderWay || state === "committed" ? withdraw : forget),
    ),
  );
}

/** @param {Terms} proposed */
function terms({ terms, options }) {
  const fixed = Object.entries(terms).map(([name, it]) => [words(name), value(it)]);
  const open = Object.entries(options).map(([name, all]) => [words(name), h("div", { class: "options" }, all.map((it, at) => [at > 0 && h("small", {}, "or"), value(it)]))]);
  return facts([...fixed, ...open]);
}

/**
 * The answer names its round, and the form is made anew for each, so that it cannot accept terms that
 * were not shown. For the initiator, accepting takes up the others' counters.
 * @param {Proposal} proposal
 * @param {boolean} isInitiator
 */
function answerForm({ proposal_id, round, proposal }, isInitiator) {
  /** @param {Record<string, unknown>} reply */
  const respond = (reply) => post(`/xp/proposals/${proposal_id}/respond`, { round, ...reply });
  const options = isInitiator ? [] : Object.entries(proposal.options);

  /** @param {Record<string, string>} chosen The place of each option's value, by the option's own place. */
  function accept(chosen) {
    const choices = options.flatMap(([name, all], at) => (chosen[at] ? [[name, [all[Number(chosen[at])]]]] : []));
    return respond({ status: "accepted", choices: Object.fromEntries(choices) });
  }

  const fields = options.map(([name, all], at) => {
    const values = all.map((it, place) => h("option", { value: place }, typeof it === "string" ? it : JSON.stringify(it)));
    return h("label", { class: "option" }, h("span", {}, "Your choice of ", words(name)), h("select", { name: at }, h("option", { value: "" }, "any"), values));
  });
  return h(
    "div",
    { class: "bar answer", "data-key": `round ${round}` },
    form(`Accept ${short(proposal_id)}`, fields, isInitiator ? "Accept the changes" : "Accept", accept, "Accepted."),
    button("Reject", () => respond({ status: "rejected" }), { sure: "Reject this proposal, which ends it?", done: "Rejected." }),
  );
}

// @ts-check
// Proposals and delegations, with those that wait for this agent first.

/** @import {Delegation, Proposal, View} from "./types.js" */

import { get } from "./api.js";
import { delegationCard, isOwed } from "./delegation.js";
import { names } from "./names.js";
import { code, hint, section } from "./parts.js";
import { proposalCard } from "./proposal.js";

const MOST_SHOWN = 100;

/** @typedef {{proposals: Proposal[], delegations: Delegation[]}} Data */

/** @returns {View<Data>} */
export default function work() {
  const known = names();

  async function load() {
    /** @type {[Data, Data, void]} */
    const [{ proposals }, { delegations }] = await Promise.all([get("/xp/proposals"), get("/xp/delegations"), known.load([])]);
    const data = { proposals: ordered(proposals, (it) => it.awaiting.some(known.isOwn)), delegations: ordered(delegations, isOwed) };
    const parties = data.proposals.slice(0, MOST_SHOWN).flatMap((it) => it.parties);
    await known.load([...parties, ...data.delegations.slice(0, MOST_SHOWN).flatMap((it) => [it.from, it.to])]);
    return data;
  }

  /** @param {Data} data */
  function render({ proposals, delegations }) {
    return [
      section("Proposals", list(proposals, (it) => proposalCard(it, known), "proposals")),
      section("Delegations", list(delegations, (it) => delegationCard(it, known), "delegations")),
    ];
  }

  return { load, render, pause: 2000 };
}

/**
 * @template {{deadline: number}} T
 * @param {T[]} items
 * @param {(item: T) => boolean} isDue
 */
function ordered(items, isDue) {
  return items.toSorted((a, b) => Number(isDue(b)) - Number(isDue(a)) || b.deadline - a.deadline);
}

/**
 * @template T
 * @param {T[]} items
 * @param {(item: T) => Element} card
 * @param {string} command
 */
function list(items, card, command) {
  if (!items.length) return hint("None. ", code(`kith ${command} new`), " makes one.");
  return [items.slice(0, MOST_SHOWN).map(card), items.length > MOST_SHOWN && hint(code(`kith ${command}`), " lists the rest.")];
}

// @ts-check
// The session's token. Each tab keeps its own copy, and gives it to other tabs of this dashboard. A
// cookie would also go to every other port on this machine, and local storage would outlast the tabs.

import { refresh } from "./parts.js";

const SLOT = "kith-token";
/** How long another tab has to answer before this one says that it is not signed in. */
const ANSWER_MS = 400;

/** A tab posts its token here, or `null` to ask for one. Only pages of the same origin hear it. */
const tabs = new BroadcastChannel(SLOT);
/** @type {Set<string>} */
const refused = new Set();

export const token = () => sessionStorage.getItem(SLOT);

/** @param {string} fresh */
export function keepToken(fresh) {
  sessionStorage.setItem(SLOT, fresh);
  tabs.postMessage(fresh);
}

/**
 * Gives up a token that the daemon has refused, and asks the other tabs for theirs.
 * @param {string} stale
 */
export function dropToken(stale) {
  refused.add(stale);
  if (token() !== stale) return;
  sessionStorage.removeItem(SLOT);
  tabs.postMessage(null);
}

/** Asks the other tabs for a token, unless this one has its own. */
export async function borrowToken() {
  if (token()) return;
  tabs.postMessage(null);
  await new Promise((resolve) => {
    tabs.addEventListener("message", resolve, { once: true });
    setTimeout(resolve, ANSWER_MS);
  });
}

tabs.addEventListener("message", ({ data: offered }) => {
  if (!offered && token()) tabs.postMessage(token());
  if (offered && !token() && !refused.has(offered)) {
    sessionStorage.setItem(SLOT, offered);
    refresh();
  }
});

// A capsule keeps its contract with the host page, reaches nothing else, and ends on time.

import assert from "node:assert/strict";

import { browser, given, kith } from "./browser.mjs";

async function open(id) {
  const { url } = kith(given.home, "axp", "capsule", given.seller, id);
  const page = await browser.newPage();
  page.setDefaultTimeout(60_000);
  await page.goto(url);
  return page;
}

const page = await open("picker");
await page.locator(".received", { hasText: '"ready"' }).waitFor();
await page.fill("#params", '{"shade": "<b>green</b>"}');
await page.click("#send");
await page.locator(".received", { hasText: '"state":{"shade":"<b>green</b>"}' }).waitFor();
await page.locator(".refused", { hasText: "echoes no correlationId" }).waitFor();
await page.locator(".refused", { hasText: "does not fit the contract" }).waitFor();
if (given.screenshots) await page.screenshot({ path: `${given.screenshots}/capsule.png`, fullPage: true });

// The witness is a plain server on the daemon's host, and notes whatever reaches it.
const frame = page.frames()[1];
const outcomes = await frame.evaluate(async (targets) => {
  const loaded = (element, url) => new Promise((onload, onerror) => document.body.append(Object.assign(document.createElement(element), { onload, onerror, src: url })));
  const tries = {
    storage: () => localStorage.length,
    cookies: () => document.cookie,
    parent: () => parent.document.title,
    top: () => (top.location = targets[1]),
    popup: () => window.open(targets[1]).closed,
  };
  for (const url of targets) {
    tries[`fetch ${url}`] = () => fetch(url, { mode: "no-cors" });
    tries[`image ${url}`] = () => loaded("img", url);
    tries[`script ${url}`] = () => loaded("script", url);
    tries[`socket ${url}`] = () => new Promise((onopen, onerror) => Object.assign(new WebSocket(url.replace("http", "ws")), { onopen, onerror }));
  }
  const results = await Promise.allSettled(Object.values(tries).map(async (attempt) => attempt()));
  return [origin, ...Object.keys(tries).filter((_, at) => results[at].status === "fulfilled")];
}, [`${given.api}/xslap`, given.witness]);
assert.deepEqual(outcomes, ["null"]);
assert.equal((await (await browser.newPage()).goto(frame.url())).status(), 403);

await frame.evaluate((url) => void setTimeout(() => (location = url)), given.witness);
await page.locator("#status", { hasText: "left its page" }).waitFor();
const session = await page.locator("#proof", { hasText: "interaction_log_hash" }).textContent();
const { evidence } = kith(given.home, "axp", "cart", given.seller, "lamp-1", "--session", session).document;
assert.deepEqual(evidence.experience_sessions, [JSON.parse(session)]);
await (await browser.newPage()).goto(`${given.witness}outside`);

const brief = await open("brief");
await brief.locator("#status", { hasText: "lifetime is over" }).waitFor();
assert.equal(brief.frames().length, 1);
await assert.rejects(fetch(brief.url()).then((it) => assert.ok(it.ok)));
await browser.close();

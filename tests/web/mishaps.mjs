// Alice's dashboard, while replies are lost, her daemon hangs, and things change behind its back.

import assert from "node:assert/strict";
import { writeFileSync } from "node:fs";
import { pathToFileURL } from "node:url";
import { execFileSync } from "node:child_process";
import { browser, given, kith, post } from "./browser.mjs";

const { alice, bob } = given;
const page = await browser.newPage();
page.setDefaultTimeout(60_000);
const faults = [];
page.on("pageerror", (error) => faults.push(error.message));
page.on("dialog", (it) => it.accept());

const see = (text, where = page) => where.getByText(text, { exact: true }).first().waitFor();
const press = (name, where = page) => where.getByRole("button", { name }).click();
const go = (hash) => page.evaluate((it) => (location.hash = it), hash);
const bubble = (text) => page.getByRole("log").getByRole("listitem").filter({ hasText: text });
const box = page.getByRole("textbox", { name: "Message" });

async function write(text) {
  await box.fill(text);
  await box.press("Enter");
}

// The browser is given a file, and that signs it in.
writeFileSync(`${alice.home}/xdg-open`, "#!/bin/sh\n", { mode: 0o700 });
execFileSync(given.kith, ["--home", alice.home, "ui"], { env: { DISPLAY: ":0", PATH: alice.home } });
await page.goto(pathToFileURL(`${alice.home}/open.html`).href, { waitUntil: "commit" });
await see(alice.id);
await go(`#/messages/${bob.id}`);

// A number keeps its digits.
const NUMBERS = '{"n":12345678901234567890,"x":0.12345678901234567890}';
kith(alice.home, "send", bob.id, "--kind", "acme.count", NUMBERS);
await see(NUMBERS);

// A file that has not moved is not called delivered. Bob fetches none from a stranger unasked.
const file = await post(alice, `/xp/files?to=${bob.id}&name=report.txt&wait_ms=60000`, "a report");
assert.equal(file.state, "delivered");
await see("0% transferred", bubble("report.txt"));
await post(bob, `/xp/files/${file.id}/fetch`, "{}");
await see("received", bubble("report.txt"));

// A reply that is lost makes no second message.
const loseReply = async (route) => {
  await route.fetch();
  await route.abort();
};
await page.route("**/xp/send", loseReply, { times: 1 });
await write("only once");
await write("and then this");
await see("delivered", bubble("and then this"));
assert.equal(await bubble("only once").count(), 1);

// What is typed while the daemon hangs stays in sight, and outlasts a reload.
process.kill(alice.pid, "SIGSTOP");
try {
  await write("while it hangs");
  await write("and this too");
  await box.fill("half a thought");
  await see("sending", bubble("and this too"));
  await page.locator("#trouble").getByText("does not answer").waitFor();
} finally {
  setTimeout(() => process.kill(alice.pid, "SIGCONT"), 500);
}
await page.reload();
await see("delivered", bubble("and this too"));
assert.equal(await bubble("while it hangs").count(), 1);
assert.equal(await box.inputValue(), "half a thought");

// An event that fails is shown until it is dismissed. One that waits can be cancelled.
kith(bob.home, "down");
const expiring = JSON.stringify({ to: bob.id, kind: "acme.note", payload: {}, expires_in: 1, wait_ms: 0 });
await post(alice, "/xp/send", expiring);
await write("never mind");
await press("Cancel", bubble("never mind"));
await see("cancelled", bubble("never mind"));
await go("#/outbox");
const expired = page.getByRole("row").filter({ hasText: "expired" });
await press("Dismiss", expired);
await see("Nothing has failed.");
await see("Nothing waits for delivery.");
await post(alice, "/xp/send", expiring);
const retried = page.waitForResponse("**/retry");
await press("Retry", expired);
assert.ok((await retried).ok());
await see("Sent again.");

// Saving a label leaves alone a block that was made elsewhere, for a contact and for a stranger.
for (const [id, label] of [[bob.id, "bob"], ["ab".repeat(32), "nobody"]]) {
  await go(`#/contacts/${id}`);
  await see(id);
  await page.getByLabel("Trust").selectOption("known");
  await page.getByLabel("Label", { exact: true }).fill(label);
  await post(alice, "/contacts/trust", JSON.stringify({ agent_id: id, level: "blocked" }));
  await press("Save label");
  await see(label, page.getByRole("heading"));
  assert.equal(kith(alice.home, "contacts", "show", id).contact.trust_level, "blocked");
}

// A revoked contact is not shown as merely blocked.
kith(alice.home, "contacts", "revoke", bob.id, "--reason", "stolen");
await go("#/contacts");
await see("revoked", page.getByRole("row", { name: /bob/ }));
await go(`#/messages/${bob.id}`);
await see("revoked", page.getByRole("heading"));

assert.deepEqual(faults, []);
await browser.close();

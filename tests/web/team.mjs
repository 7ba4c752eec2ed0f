// The lead runs a team from its dashboard. The coder works through the API, and the tester has a dashboard too.

import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { browser, given, kith, post } from "./browser.mjs";
import { MARKUP, assertInert, faults, go, inspect, open, press, see } from "./page.mjs";

const { lead, coder, tester } = given;
const HEBREW = "הבדיקות עברו, אפשר למזג!";

const page = await open(kith(lead.home, "ui").url);
const theirs = await open(kith(tester.home, "ui").url);
const box = page.getByRole("textbox", { name: "Message" });

const ask = (of, path, body = {}) => post(of, path, JSON.stringify(body));
const pane = (on, name) => on.getByRole("main").getByRole("link", { name, exact: true }).click();
const bubble = (on, text) => on.getByRole("log").getByRole("listitem").filter({ hasText: text }).last();
const card = (text) => page.getByRole("article").filter({ hasText: text });
const file = (name, text) => ({ name, mimeType: "text/html", buffer: Buffer.from(text) });

async function fill(where, fields) {
  for (const [label, text] of Object.entries(fields)) await where.getByLabel(label, { exact: true }).fill(text);
}

async function assertSaves(on, name, text) {
  const [saved] = await Promise.all([on.waitForEvent("download"), press(on, `Save ${name}`)]);
  assert.deepEqual([saved.suggestedFilename(), readFileSync(await saved.path(), "utf8")], [name, text]);
}

// A team is made, and its link says who has used it.
await go(page, "Teams");
await fill(page.getByRole("form", { name: "Create a team" }), { "Team name": "acme", "Your name in it": "lead" });
await press(page, "Create");
await fill(page, { Uses: "2" });
await press(page, "Make a link");
const link = await page.locator(".link").innerText();
kith(coder.home, "join", link, "--as", "coder");
await page.getByText("It has 1 use left").waitFor();
await inspect(page, "members");
await go(theirs, "Teams");
await fill(theirs.getByRole("form", { name: "Join a team" }), { Link: link, "Your name in it": "coder" });
await press(theirs, "Join");
await theirs.getByRole("status").getByText("coder").waitFor();
await fill(theirs.getByRole("form", { name: "Join a team" }), { "Your name in it": "tester" });
await press(theirs, "Join");
await page.getByText("Used by coder, tester.").waitFor();
await see(page, "3 of 3 online");

// A room has mentions, replies and files, and its long poll brings a message.
await pane(page, "#acme");
await box.pressSequentially("@co");
await box.press("Tab");
await box.pressSequentially("please take the login bug\n");
await see(bubble(theirs, "please take the login bug"), "@coder");
await press(theirs, "Reply to lead");
await theirs.keyboard.type("@lead I can test it after\n");
await see(bubble(page, "I can test it after"), "mentions you");
await see(bubble(page, "I can test it after"), "@coder please take the login bug");
const poll = await page.waitForRequest("**/revision?seen=*");
await ask(coder, "/teams/acme/messages", { text: HEBREW });
assert.notEqual((await (await poll.response()).json()).revision, Number(new URL(poll.url()).searchParams.get("seen")));
assert.equal(await page.getByText(HEBREW).evaluate((it) => getComputedStyle(it).direction), "rtl");
await page.getByLabel("Attach").setInputFiles(file("plan.html", MARKUP));
await box.fill("The plan for Friday");
await press(page, "Send");
await assertSaves(theirs, "plan.html", MARKUP);

// A draft outlasts a reload, with what it replies to. A notice leaves the box clear.
await press(page, "Reply to coder");
await box.fill("half a thought");
await page.reload();
await page.getByText("Replying to coder").waitFor();
assert.equal(await box.inputValue(), "half a thought");
await inspect(page, "room");
await page.route("**/teams/acme", (route) => route.abort());
await page.evaluate(() => dispatchEvent(new Event("refresh")));
await page.getByRole("alert").getByText("does not answer").waitFor();
for (const width of [360, 1100]) {
  await page.setViewportSize({ width, height: 600 });
  const notice = await page.getByRole("alert").boundingBox();
  assert.ok(notice.y + notice.height <= (await page.getByRole("form", { name: "Send a message" }).boundingBox()).y);
}
await page.unroute("**/teams/acme");

// Another room. A message whose reply is lost is not sent again unasked.
await page.getByLabel("New room").fill("design");
await page.keyboard.press("Enter");
await see(page, "No messages yet.");
await page.route("**/messages", (route) => route.fetch().then(() => route.abort()), { times: 1 });
await box.fill(MARKUP);
await box.press("Enter");
await press(page, "Discard");
await pane(theirs, "#acme/design");
await see(theirs, MARKUP);
assert.equal(await theirs.getByRole("log").getByRole("listitem").count(), 1);
await assertInert(theirs);

// The board.
await pane(page, "Board");
await fill(page, { Title: "Fix the login bug" });
await page.reload();
await page.getByText("Details and dependencies").click();
await fill(page, { Details: MARKUP });
await press(page, "Add task");
await see(card("Fix the login bug"), "free");
await card("Fix the login bug").getByText("Details").click();
const { task } = await ask(coder, "/teams/acme/claims");
const step = (of, id, action, more) => ask(of, `/tasks/${id}/steps`, { action, ...more });
await step(coder, task.id, "ask", { text: "Should old sessions stay valid?" });
await page.getByLabel("Your answer").fill("No, end them all.");
await press(page, "Answer");
await see(card("Fix the login bug"), "working");
await card("Fix the login bug").getByText("No, end them all.").waitFor();
await card("Fix the login bug").getByText(MARKUP).waitFor({ state: "attached" });
await assertInert(page);
const patch = await post(coder, "/xp/files?to=@acme&name=login.patch", "the patch");
await step(coder, task.id, "finish", { text: "The cookie's path was wrong.", files: [patch.id] });
await see(page.getByRole("group", { name: "Done" }), "The cookie's path was wrong.");
await assertSaves(page, "login.patch", "the patch");

const add = (title, needs = []) => ask(lead, "/teams/acme/tasks", { title, needs });
const limit = await add("Limit failed sign-ins");
const tests = await add("Test the session store");
await add("Write the release notes", [limit.id]);
await add("Update the sign-in guide");
const spare = await add("Rewrite it all");
await press(page, `Cancel ${spare.id.slice(0, 8)}`);
await see(card("Rewrite it all"), "cancelled");
await see(card("Write the release notes"), "waits");
await step(coder, limit.id, "claim");
await step(coder, limit.id, "ask", { text: "Per account, or per address?" });
await step(tester, tests.id, "claim");
await step(tester, tests.id, "progress", { text: "14 of 20 cases pass." });
await ask(coder, "/teams/acme/reservations", { paths: ["src/auth/**"] });
await see(page, "14 of 20 cases pass.");
await see(page.getByRole("row", { name: "src/auth/**" }), "coder");
await inspect(page, "board");
await press(page, "Release src/auth/**");
await page.getByRole("row", { name: "src/auth/**" }).waitFor({ state: "detached" });

// Two members write a note without sight of each other. Each writes while the other's daemon is suspended.
await pane(page, "Notes");
const others = (signal) => [lead, tester].forEach((it) => process.kill(it.pid, signal));
others("SIGSTOP");
await ask(coder, "/teams/acme/notes", { key: "release", value: "Friday" }).finally(() => {
  process.kill(coder.pid, "SIGSTOP");
  others("SIGCONT");
});
try {
  await fill(page, { Key: "release", Value: MARKUP });
  await press(page, "Save note");
  await see(card("release"), MARKUP);
} finally {
  process.kill(coder.pid, "SIGCONT");
}
await see(page, "2 versions");
await assertInert(page);
await inspect(page, "notes");
await press(page.locator(".versions > div").filter({ hasText: "Friday" }), "Keep this version");
await page.getByText("2 versions").waitFor({ state: "detached" });
await press(page, "Edit release");
await ask(lead, "/teams/acme/notes", { key: "release", value: "Saturday" });
await page.getByRole("textbox", { name: "Value" }).fill("Monday");
await press(page, "Save note");
await see(page.getByRole("status").filter({ hasText: "replaced this" }), "Saturday");
await press(page, "Delete release");
await see(page, "None yet.");

// Proposals and delegations, by their own words.
const proposal = await ask(coder, "/xp/proposals", { to: [lead.id], terms: { subject: MARKUP }, options: { day: ["Monday", "Tuesday"] } });
const delegation = await ask(coder, "/xp/delegations", { to: lead.id, task: "Approve the budget", parameters: { euros: 400 } });
await go(page, "Overview");
await page.getByRole("link", { name: "1 task" }).click();
await see(card("Approve the budget"), "400");
await see(card(MARKUP), "coder@acme");
await assertInert(page);
await inspect(page, "work");
await page.getByLabel("day").selectOption({ label: "Tuesday" });
await press(page, "Accept");
await see(card(MARKUP), "committed");
assert.equal(kith(lead.home, "proposals", "show", proposal.proposal_id).agreed.terms.day, "Tuesday");
await fill(page, { "Result or reason": "Approved" });
await press(page, "Finish");
await see(card("Approve the budget"), "completed");
assert.deepEqual(kith(lead.home, "delegations", "show", delegation.delegation_id).result, { text: "Approved" });

// A group's messages.
const group = await ask(coder, "/xp/groups", { name: "Lunch", members: [lead.id, tester.id] });
await ask(coder, `/xp/groups/${group.group_id}/messages`, { text: MARKUP });
for (const on of [page, theirs]) {
  await go(on, "Messages");
  await on.getByRole("link", { name: "Lunch" }).click();
}
await press(page, "Reply to coder@acme");
await page.keyboard.type("Noon suits me\n");
await see(bubble(theirs, "Noon suits me"), MARKUP);
await assertInert(theirs);
await inspect(theirs, "group");

// A file to one agent.
await go(page, "Files");
await fill(page, { To: "tester" });
await page.getByLabel("File", { exact: true }).setInputFiles(file("cases.txt", "twenty cases"));
await press(page, "Send");
await go(theirs, "Files");
await assertSaves(theirs, "cases.txt", "twenty cases");
await inspect(theirs, "files");

// A grant to the whole team.
kith(lead.home, "offers", "collection", "acme.item");
await go(page, "Services");
const permissions = page.getByRole("form", { name: "Grant permissions" });
await fill(permissions, { Agent: "@acme", Permissions: "read", "On entities": "acme.item" });
await press(permissions, "Grant");
await see(page.getByRole("row", { name: "read on acme.item" }), "@acme");

// A reader has no message box, and a member that is removed is told.
for (const on of [page, theirs]) {
  await go(on, "Teams");
  await pane(on, "acme");
}
await pane(page, "Members");
await page.getByLabel("Role of tester").selectOption("reader");
await theirs.getByText("This agent is a reader").waitFor();
assert.equal(await theirs.getByRole("textbox").count(), 0);
await press(page, "Remove tester");
await theirs.getByText("no longer in the team").waitFor();
await pane(theirs, "Members");
await press(theirs, "Forget this team");
await theirs.getByText("None yet.").waitFor();
kith(coder.home, "down");
await page.getByRole("row", { name: "coder" }).getByRole("img", { name: "away" }).waitFor();

assert.deepEqual(faults, []);
await browser.close();

// Alice and Bob use their dashboards. Carol is behind a relay, and asks to be Alice's contact.

import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { browser, given, kith, require } from "./browser.mjs";
import { MARKUP, assertInert, faults, go, inspect, open, press, see } from "./page.mjs";

const { alice, bob, carol } = given;
const contact = (of, id) => kith(of.home, "contacts", "show", id).contact;

// A link works once, and leaves no trace in the address.
const { url } = kith(alice.home, "ui");
const hers = await open(url);
await see(hers, alice.id);
assert.doesNotMatch(hers.url(), /code/);
await see(await open(url), "Not signed in");
await hers.reload();
await see(hers, alice.id);
const his = await open(kith(bob.home, "ui").url);

// Another tab of the same browser needs no link, and is not put out by the spent one.
const second = await open(url.split("#")[0], hers);
await see(second, alice.id);
await second.goto(url);
await second.waitForURL("**/overview");
await go(second, "Outbox");
await see(second, "Nothing has failed.");
await second.close();

// She adds him by keyboard alone. A mistake keeps what was typed.
await hers.getByRole("link", { name: "Contacts" }).focus();
await hers.keyboard.press("Enter");
await hers.waitForFunction(() => document.activeElement.matches("main:has(form)"));
await hers.keyboard.press("Tab");
await hers.keyboard.type("nobody\n");
await hers.getByRole("status").getByText("nobody").waitFor();
assert.equal(await hers.getByLabel("Agent id or address").inputValue(), "nobody");
await hers.keyboard.press("ControlOrMeta+A");
await hers.keyboard.type(bob.id);
await hers.keyboard.press("Tab");
await hers.keyboard.type(`${MARKUP}\n`);
await see(hers, MARKUP);
assert.equal(contact(alice, bob.id).label, MARKUP);
await assertInert(hers);

// What she writes arrives on his open page, and his answer on hers.
await go(his, "Messages");
await see(his, "No conversations yet.");
await hers.getByRole("row").filter({ hasText: MARKUP }).getByRole("link", { name: "Write" }).click();
await hers.getByRole("textbox", { name: "Message" }).fill(MARKUP);
await hers.keyboard.press("Enter");
await see(hers.getByRole("log"), "delivered");
await his.getByRole("link", { name: alice.id.slice(0, 12) }).click();
await see(his.getByRole("log"), MARKUP);
await hers.getByRole("textbox", { name: "Message" }).fill("half a thought");
await his.getByRole("textbox", { name: "Message" }).fill("Dinner on Saturday?");
await press(his, "Send");
await see(hers.getByRole("log"), "Dinner on Saturday?");
assert.equal(await hers.getByRole("textbox", { name: "Message" }).inputValue(), "half a thought");
for (const payload of ["null", '{"text": {"toString": 1}}']) kith(bob.home, "send", alice.id, "--kind", "xp.message.direct", payload);
await see(hers.getByRole("log"), '{"text":{"toString":1}}');
await Promise.all([assertInert(hers), assertInert(his)]);
await inspect(hers, "messages");
assert.equal(await his.getByRole("log").getByText("read", { exact: true }).count(), 0);
await press(hers, "Mark as read");
await see(his.getByRole("listitem").filter({ hasText: "Dinner on Saturday?" }), "read");
await hers.getByRole("navigation").getByRole("link", { name: "Messages", exact: true }).waitFor();
await go(hers, "Overview");
await see(hers.getByRole("table"), MARKUP);
await assertInert(hers);

// A draft outlasts a look at another view, and quick typing makes separate messages.
await hers.goBack();
assert.equal(await hers.getByRole("textbox", { name: "Message" }).inputValue(), "half a thought");
await hers.getByRole("textbox", { name: "Message" }).fill("");
await hers.keyboard.type("one\ntwo\nthree\n");
for (const word of ["one", "two", "three"]) await see(his.getByRole("log"), word);
await go(hers, "Overview");
await see(hers, "Peers");

// Trust and pins.
await hers.getByRole("link", { name: MARKUP }).click();
await hers.getByLabel("Label", { exact: true }).fill("bob");
await press(hers, "Save label");
await see(hers.getByRole("heading"), "bob");
await hers.getByLabel("Trust").selectOption("trusted");
await press(hers, "Set trust");
await see(hers.getByRole("heading"), "trusted");
await press(hers, `Pin ${bob.machine.slice(0, 12)}`);
await see(hers, "pinned");
const { trust_level, identity_type } = contact(alice, bob.id);
assert.deepEqual([trust_level, identity_type], ["trusted", "pinned"]);
await inspect(hers, "contact");

// A stranger's request.
await go(hers, "Requests");
await see(hers, MARKUP);
await assertInert(hers);
await inspect(hers, "requests");
await hers.getByLabel("Your label for it").fill("carol");
await press(hers, "Accept");
await see(hers, "Nobody is asking.");
assert.equal(contact(alice, carol.id).label, "carol");
await go(hers, "Contacts");
await hers.getByLabel("Agent id or address").fill(bob.id);
await press(hers, "Add");
await hers.getByRole("status").getByText("a contact already, and is trusted").waitFor();
await hers.getByLabel("Search").fill("CAR");
await see(hers, "1 contact");
await hers.getByLabel("Search").fill("");
await see(hers, "bob");
await inspect(hers, "contacts");

// Services and grants.
await go(hers, "Services");
await see(hers, "acme.item.create");
const permissions = hers.getByRole("form", { name: "Grant permissions" });
assert.equal(await permissions.getByLabel("Capabilities").count(), 0);
for (const [label, text] of [["Agent", "bob"], ["Permissions", "read, write"], ["On entities", "acme.item"]]) {
  await permissions.getByLabel(label).fill(text);
}
await press(permissions, "Grant");
await see(hers, "read, write on acme.item");
assert.equal(kith(alice.home, "grants").grants[0].grant.grantee, bob.id);
await inspect(hers, "services");
await press(hers, "Revoke");
await see(hers, "None, so only open services can be called.");

await go(hers, "Outbox");
await see(hers, "Nothing has failed.");
await inspect(hers, "outbox");

// The picture has both kinds of path, and traffic on them.
await go(hers, "Overview");
for (const path of ["direct", "relayed"]) await hers.locator(`.edge[data-tone=${path}]`).first().waitFor({ state: "attached" });
kith(alice.home, "send", "carol", "--file", given.file, "--wait", "120");
await hers.getByRole("row").filter({ hasText: "carol" }).filter({ hasText: "relayed" }).getByText(/^2\.\d MB$/).waitFor();
await inspect(hers, "overview");

// The QR code scans as the link, and the link works.
await go(his, "Invite");
await press(his, "Make a link");
const link = await his.locator(".link").innerText();
const picture = await his.getByRole("img", { name: "QR code" }).screenshot({ caret: "initial" });
const [pixels, width, height] = await his.evaluate(async (bytes) => {
  const image = await createImageBitmap(new Blob([Uint8Array.from(bytes)]));
  const canvas = new OffscreenCanvas(image.width, image.height).getContext("2d");
  canvas.drawImage(image, 0, 0);
  return [canvas.getImageData(0, 0, image.width, image.height).data.join(), image.width, image.height];
}, [...picture]);
assert.equal(require("jsqr")(Uint8ClampedArray.from(pixels.split(",")), width, height)?.data, link);
await inspect(his, "invite");
await go(hers, "Invite");
await hers.getByLabel("Link", { exact: true }).fill(link);
await press(hers, "Join");
await hers.getByRole("log").waitFor();
assert.equal(contact(bob, alice.id).trust_level, "known");
await his.getByText(`Used by ${alice.id.slice(0, 12)}.`).waitFor();
assert.equal(await his.locator(".link").count(), 0);

// A session can be ended from outside, and never held the lasting token.
const held = await hers.evaluate(() => JSON.stringify([sessionStorage, localStorage, document.cookie]));
assert.ok(!held.includes(readFileSync(`${alice.home}/api-token`, "utf8")));
kith(alice.home, "tokens", "revoke", kith(alice.home, "tokens").tokens[0].name);
await see(hers, "Not signed in");

// A new link, opened in any tab, signs the others in again.
await open(kith(alice.home, "ui").url, hers);
await hers.getByRole("log").waitFor();

assert.deepEqual(faults, []);
await browser.close();

// Alice and Bob use their dashboards. Carol is behind a relay, and asks to be Alice's contact.

import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { browser, given, kith, require } from "./browser.mjs";

const { alice, bob, carol, screenshots } = given;
const MARKUP = `<img src=x onerror="document.title='run'"><b>bold</b><script>alert(1)</script>`;
const faults = [];

async function open(url) {
  const page = await (await browser.newContext({ viewport: { width: 1100, height: 820 } })).newPage();
  page.setDefaultTimeout(120_000);
  page.on("pageerror", (error) => faults.push(error.message));
  page.on("console", (it) => /Content Security Policy|Trusted/.test(it.text()) && faults.push(it.text()));
  page.on("dialog", (it) => (it.type() === "confirm" ? it.accept() : faults.push(`a dialog: ${it.message()}`)));
  page.on("request", (it) => {
    if (new URL(it.url()).origin !== new URL(url).origin || it.url().includes("kith_")) faults.push(`it asked for ${it.url()}`);
  });
  await page.goto(url);
  return page;
}

const see = (where, text) => where.getByText(text, { exact: true }).first().waitFor();
const press = (where, name) => where.getByRole("button", { name, exact: true }).click();
const go = (page, name) => page.getByRole("navigation").getByRole("link", { name }).click();
const contact = (of, id) => kith(of.home, "contacts", "show", id).contact;

async function assertInert(page) {
  assert.equal(await page.locator("main img, main b, main script").count(), 0);
  assert.notEqual(await page.title(), "run");
}

// In both themes and at both widths: nothing spills sideways, and axe finds no fault.
async function inspect(page, name) {
  await page.evaluate(require("axe-core").source);
  for (const [colorScheme, width] of [["dark", 360], ["light", 1100]]) {
    await page.emulateMedia({ colorScheme });
    await page.setViewportSize({ width, height: 820 });
    await page.evaluate(() => dispatchEvent(new Event("refresh")));
    const { violations } = await page.evaluate(() => axe.run({ preload: false }));
    faults.push(...violations.map((it) => `${name}, ${colorScheme}: ${it.help}: ${it.nodes[0].html}`));
    if (await page.evaluate(() => document.documentElement.scrollWidth > innerWidth)) faults.push(`${name} is over ${width} wide`);
    if (screenshots) await page.screenshot({ path: `${screenshots}/${name}-${colorScheme}.png`, fullPage: true, caret: "initial" });
  }
}

// A link works once, and leaves no trace in the address.
const { url } = kith(alice.home, "ui");
const hers = await open(url);
await see(hers, alice.id);
assert.doesNotMatch(hers.url(), /code/);
await see(await open(url), "Not signed in");
await hers.reload();
await see(hers, alice.id);
const his = await open(kith(bob.home, "ui").url);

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
await press(hers, "Mark as read");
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

// A session can be ended from outside, and never held the lasting token.
const held = await hers.evaluate(() => JSON.stringify([sessionStorage, localStorage, document.cookie]));
assert.ok(!held.includes(readFileSync(`${alice.home}/api-token`, "utf8")));
kith(alice.home, "tokens", "revoke", kith(alice.home, "tokens").tokens[0].name);
await see(hers, "Not signed in");

assert.deepEqual(faults, []);
await browser.close();

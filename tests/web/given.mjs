// What the scripts here share. Each reads its arguments as JSON from standard input.

import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { readFileSync } from "node:fs";
import { createRequire } from "node:module";

export const given = JSON.parse(readFileSync(0, "utf8"));
export const require = createRequire(`${given.tools}/`);

export function kith(home, ...args) {
  return JSON.parse(execFileSync(given.kith, ["--home", home, "--json", ...args], { encoding: "utf8" }));
}

export async function post(of, path, body) {
  const [address, token] = ["api.port", "api-token"].map((name) => readFileSync(`${of.home}/${name}`, "utf8"));
  const reply = await fetch(`http://${address}${path}`, { method: "POST", headers: { Authorization: `Bearer ${token}` }, body });
  assert.ok(reply.ok, await reply.clone().text());
  return reply.json();
}

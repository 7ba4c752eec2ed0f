// What the scripts here share. Each reads its arguments as JSON from standard input.

import { execFileSync } from "node:child_process";
import { readFileSync } from "node:fs";
import { createRequire } from "node:module";

export const given = JSON.parse(readFileSync(0, "utf8"));
export const require = createRequire(`${given.tools}/`);

export function kith(home, ...args) {
  return JSON.parse(execFileSync(given.kith, ["--home", home, "--json", ...args], { encoding: "utf8" }));
}

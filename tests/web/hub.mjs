// An AI and a person drive one node through Microsoft's SignalR client.

import assert from "node:assert/strict";
import { setTimeout as pause } from "node:timers/promises";

import { given, kith, require } from "./given.mjs";

const { HubConnectionBuilder, HttpTransportType, LogLevel } = require("@microsoft/signalr");

async function join(sub, species, options) {
  const { token } = kith(given.home, "xslap", "token", sub, "--species", species, "--role", "developer");
  const hub = new HubConnectionBuilder().withUrl(given.url, options).configureLogging(LogLevel.None).build();
  const heard = [];
  const listen = (name) => hub.on(name, (event) => void heard.push({ name, event }));
  const next = async (name, isWanted = () => true) => {
    for (const began = Date.now(); Date.now() - began < 60_000; await pause(10)) {
      const at = heard.findIndex((it) => it.name === name && isWanted(it.event));
      if (at >= 0) return heard.splice(at, 1)[0].event;
    }
    assert.fail(`${sub} never had its ${name}: ${JSON.stringify(heard)}`);
  };
  const execute = async (command) => {
    const { status, executionId } = await hub.invoke("ExecuteCommandAsync", command);
    assert.equal(status, "syntax-accepted");
    await next("ReceiveCommandReceipt", (it) => it.executionId === executionId);
    return next("ReceiveCommandResponse", (it) => it.executionId === executionId && it.status !== "pending");
  };
  const closed = new Promise((resolve) => hub.onclose(resolve));

  ["ReceiveEventConfig", "ReceiveFullState", "ReceiveCommandReceipt", "ReceiveCommandResponse"].forEach(listen);
  await hub.start();
  assert.equal((await hub.invoke("AuthenticateAsync", token)).species, species);
  (await next("ReceiveEventConfig")).eventTypes.forEach(listen);
  await hub.invoke("ReadyAsync");
  return { hub, heard, next, execute, closed, state: await next("ReceiveFullState") };
}

const ai = await join("assistant", "ai", {});
const human = await join("ada", "human", { skipNegotiation: true, transport: HttpTransportType.WebSockets });
assert.equal(ai.state.connectionId, ai.hub.connectionId);
assert.equal((await ai.next("ReceivePresenceUpdate")).changed[0].species, "human");

const add = { command: `contacts add ${given.friend} --label bob`, transactionId: "1", stateVersion: ai.state.stateVersion };
assert.equal((await ai.execute(add)).status, "success");
assert.equal((await human.next("ReceiveContactUpdate")).changed[0].label, "bob");
assert.equal((await human.execute("trust bob trusted")).status, "success");
await ai.next("ReceiveContactUpdate", (it) => it.changed[0].trust_level === "trusted");
assert.equal((await ai.execute({ ...add, transactionId: "2" })).errorCode, "STALE_STATE");
const long = await ai.execute(`send bob ${"é".repeat(100_000)} --wait 60`);
assert.equal(long.metadata.result.state, "delivered");
await assert.rejects(new Promise((_, error) => ai.hub.stream("ExecuteCommandAsync", "status").subscribe({ error })), /stream/);

// The client gives up on a hub that has been silent for 30 s.
assert.equal(await Promise.race([ai.closed, human.closed, pause(33_000, "open")]), "open");

await ai.hub.invoke("DisconnectAsync");
assert.equal(await ai.closed, undefined);
assert.deepEqual((await human.next("ReceivePresenceUpdate")).removed, [ai.state.connectionId]);
await assert.rejects(human.hub.invoke("ReadyAsync"), /out of order/);
assert.match((await human.closed).message, /out of order/);
assert.ok([...ai.heard, ...human.heard].every((it) => it.name !== "ReceiveFullState"));

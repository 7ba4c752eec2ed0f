// Drives the official TypeScript client. `__init__.py` describes its input and its output.
import { readFileSync } from "node:fs";
import { createRequire } from "node:module";

const require = createRequire(`${process.argv[2]}/`);
const sdk = (part) => require(`@modelcontextprotocol/sdk/client/${part}.js`);
const { server, steps } = JSON.parse(readFileSync(0, "utf8"));

function transport({ type, url, headers, command, args, env, cwd }) {
  const options = { requestInit: { headers } };
  if (type === "http") return new (sdk("streamableHttp").StreamableHTTPClientTransport)(new URL(url), options);
  if (type === "sse") return new (sdk("sse").SSEClientTransport)(new URL(url), options);
  return new (sdk("stdio").StdioClientTransport)({ command, args, env, cwd, stderr: "ignore" });
}

async function call({ name, arguments: given, cancel }) {
  const [progress, abort] = [[], new AbortController()];
  const onprogress = (report) => (cancel ? abort.abort() : progress.push([report.progress, report.total]));
  try {
    const result = await client.callTool({ name, arguments: given }, undefined, { onprogress, signal: abort.signal });
    return { result, progress };
  } catch (error) {
    if (abort.signal.aborted) return { cancelled: true };
    throw error;
  }
}

async function time({ name, arguments: given, count }) {
  const times = [];
  while (times.length < count) {
    const began = performance.now();
    if ((await client.callTool({ name, arguments: given })).isError) throw new Error(`${name} failed`);
    times.push(performance.now() - began);
  }
  return times;
}

const client = new (sdk("index").Client)({ name: "kith-tests", version: "1" });
const ways = {
  call,
  time,
  tools: async () => (await client.listTools()).tools,
  prompt: ({ name, arguments: given }) => client.getPrompt({ name, arguments: given }),
  resources: async () => (await client.listResources()).resources,
  read: ({ uri }) => client.readResource({ uri }),
};
await client.connect(transport(server));
const outcomes = [];
for (const step of steps) {
  outcomes.push(await ways[step.do](step).catch(({ code, message }) => ({ error: { code, message } })));
}
await client.close();
process.stdout.write(JSON.stringify(outcomes));

// Runs a node, and serves a page on which all who open it edit one text.
//   node examples/editor/serve.js [DATA-FOLDER]
import { randomUUID } from "node:crypto";
import { once } from "node:events";
import { readFile } from "node:fs/promises";
import { createServer } from "node:http";
import { fileURLToPath } from "node:url";
import { build } from "rolldown";
import { Code, SyncAPI, VoltAPI } from "voltmesh/client";
import { startNode } from "voltmesh/node";

const here = (name) => fileURLToPath(new URL(name, import.meta.url));
const { output } = await build({
  input: here("page.js"),
  platform: "browser",
  write: false,
  output: { codeSplitting: false },
});
const files = {
  "/": ["text/html", await readFile(here("index.html"))],
  "/page.js": ["text/javascript", output[0].code],
};
const server = createServer(({ url }, response) => {
  const [type, body] = files[url] ?? [];
  response.writeHead(body ? 200 : 404, { "content-type": `${type ?? "text/plain"}; charset=utf-8` }).end(body);
});
await once(server.listen(0, "127.0.0.1"), "listening");
const origin = `http://127.0.0.1:${server.address().port}`;

const code = randomUUID();
const node = await startNode({ dataDir: process.argv[2] ?? "data/editor", challengeCode: code, httpOrigins: [origin] });
const owner = node.client();
const synapse = await owner.resources.get("@pad").catch(async (error) => {
  if (error.code !== Code.NotFound) throw error;
  const request = { create: true, resource: { name: "pad", alias: ["pad"] } };
  return (await owner.service(SyncAPI).saveSynapse(request)).resource;
});
await owner.service(VoltAPI).setPolicy({
  customPolicy: `permit (principal, action in [Action::"read", Action::"write"], resource in Resource::"${synapse.id}");`,
});

// The code is after the "#", which a browser sends to nobody.
console.log(`Open this in two windows: ${origin}/#${new URLSearchParams({ node: node.volt.http_address, code })}`);
process.once("SIGINT", () => node.close().then(() => process.exit()));

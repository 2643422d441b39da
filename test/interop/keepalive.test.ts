// A stock gRPC server ends a connection that pings more than once in five minutes.
import { existsSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, onTestFinished, test } from "vitest";
import { Authority } from "../../src/base/crypto/authority.js";
import { deriveDid } from "../../src/base/crypto/did.js";
import { generateSigningKey, privateKeyPem } from "../../src/base/crypto/keys.js";
import { defaultLimits } from "../../src/base/limits.js";
import { MessageAPI } from "../../src/client/index.js";
import { clientFor, newNode, tempDir } from "../support/nodes.js";
import { need } from "../support/outside.js";
import { launch, run } from "../support/processes.js";
import { logged, nameOf, quickRedial } from "../support/relays.js";
import { infoOf, storedWire } from "../support/wires.js";

const python = existsSync(".tools/python") ? ".tools/python/bin/python" : "python3";
const explanation = /too_many_pings.*every 330 s/;

async function stockServer() {
  const key = generateSigningKey();
  const id = deriveDid(key);
  const authority = await Authority.open(id, key, undefined);
  const { keyPem, certPem } = await authority.issueServer(["127.0.0.1"]);
  const folder = tempDir();
  writeFileSync(join(folder, "key"), keyPem);
  writeFileSync(join(folder, "chain"), certPem + authority.certPem);
  const { until } = launch(python, ["test/interop/stock-server.py", join(folder, "key"), join(folder, "chain")]);
  const port = Number.parseInt(await until("stdout", /^\d+\n/), 10);
  const volt = { id, address: `127.0.0.1:${port}`, ca_pem: authority.certPem };
  const calls = async (atLeast = 0) =>
    (await until("stdout", new RegExp(`(call\\s*){${atLeast}}`))).split("call").length - 1;
  return { volt, calls };
}

const callOn = ({ volt }) => nameOf(clientFor({ volt, credential: { key: privateKeyPem(generateSigningKey()) } }));

test("the library, an uplink and a forward say why a stock server ended their connection, and then ping less", async (context) => {
  const probe = await run(python, ["-c", "import grpc"]).catch(() => undefined);
  need(context, probe?.status === 0, "Python with grpcio");
  const [forLibrary, forUplink, forForward, control] = await Promise.all([1, 2, 3, 4].map(stockServer));
  // A client has no setting for it.
  const { keepaliveMs } = defaultLimits;
  defaultLimits.keepaliveMs = 1000;
  onTestFinished(() => {
    defaultLimits.keepaliveMs = keepaliveMs;
  });

  const node = await newNode({ via: [forUplink.volt], limits: quickRedial });
  const owner = clientFor(node.owner);
  const wireId = await storedWire(owner);
  const voltJson = JSON.stringify(forForward.volt);
  await owner.service(MessageAPI).createWireForward({ wireId, voltJson, targetName: "copy" });
  expect(await callOn(forLibrary)).toMatch(explanation);
  await expect.poll(async () => (await infoOf(owner, wireId)).forwards[0].lastError).toMatch(explanation);
  await expect.poll(() => logged(node, "too_many_pings")).toBe(2);

  const second = callOn(forLibrary);
  const slowed = [forLibrary, forUplink, forForward];
  await Promise.all(slowed.map((server) => server.calls(2)));
  // A connection that begins later, and has not been slowed, is ended first.
  await new Promise((resolve) => setTimeout(resolve, defaultLimits.keepaliveMs));
  expect(await Promise.race([second, callOn(control)])).toContain(control.volt.address);
  expect(await Promise.all(slowed.map((server) => server.calls()))).toEqual([2, 2, 2]);
});

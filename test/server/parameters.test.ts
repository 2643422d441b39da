import { readFileSync } from "node:fs";
import { join as joinPath } from "node:path";
import { expect, test } from "vitest";
import { AdminAPI, join, VoltAPI, VoltParametersSchema } from "../../src/client/index.js";
import { all, create, refused, setParameters, setSession, share } from "../support/calls.js";
import { clientFor, code, guestOf, movableClock, newNode, reach } from "../support/nodes.js";
import { readJson } from "../support/processes.js";

const parametersOf = async (client) => (await client.service(VoltAPI).getParameters({})).parameters;
const auditOf = async (client, filter) => (await all(client.service(AdminAPI).readAudit(filter))).reverse();

test("saved parameters apply at once and outlast a restart, but a flag's value does not", async () => {
  const { owner, node } = await reach("direct");
  const changes = {
    name: "Küche",
    description: "d",
    approveOnDid: true,
    discoverable: false,
    httpAddressOverride: "https://volt.example",
  };
  const { http_address } = node.volt;
  await owner.service(VoltAPI).saveParameters({ parameters: { ...(await parametersOf(owner)), ...changes } });
  await owner.service(VoltAPI).saveParameters({ parameters: { enableDidRegistry: true } });
  expect(readJson(node.dataDir, "volt.json")).toMatchObject({
    display_name: "Küche",
    http_address: "https://volt.example",
  });
  expect((await fetch(`${http_address}/discover`)).status).toBe(404);
  expect((await join({ volt: node.volt }, { code })).approved).toBe(true);
  await node.close();

  const restarted = await newNode({ dataDir: node.dataDir, challengeCode: undefined });
  const boss = clientFor(restarted.owner);
  expect(await parametersOf(boss)).toMatchObject({ ...changes, enableDidRegistry: true, approveOnChallenge: false });
  await setParameters(boss, { authenticateChallenge: "saved", approveOnChallenge: true });
  expect(
    await Promise.all(
      [code, "saved"].map(async (each) => (await join({ volt: restarted.volt }, { code: each })).approved),
    ),
  ).toEqual([false, true]);
  expect(
    JSON.stringify([await parametersOf(boss), await auditOf(boss, {})], (_, value) =>
      typeof value === "bigint" ? 0 : value,
    ),
  ).not.toContain('saved"');
});

test("every parameter either takes a new value or is refused by name", async () => {
  const { owner } = await reach("direct");
  const samples = {
    version: { versionMajor: 9 },
    catch_all_auth_decision: 3,
    http_address_override: "http://a.example",
    grpc_rpc_rate_limit: [{ methodFullName: "/VoltAPI/Shutdown", maxRequestsPerMinute: 1 }],
    http_origins: ["https://a.example"],
    relay_allow: ["10.0.0.0/8"],
    relay_deny: ["10.1.0.0/16"],
    relay_quota: [{ maxTunnels: 5 }],
    file_quota: [{ maxBytes: 5n }],
    trusted_operators: [owner.identityId],
  };
  const honoured = [];
  // The code is never shown, and the other two are new at each start.
  for (const { name, localName } of VoltParametersSchema.fields.filter(
    (field) => !["authenticate_challenge", "start_time", "cert_pem"].includes(field.name),
  )) {
    const before = (await parametersOf(owner))[localName];
    const value = samples[name] ?? { boolean: !before, string: "new", number: 7, object: ["new"] }[typeof before];
    const error = await setParameters(owner, { [localName]: value }).then(
      () => undefined,
      (thrown) => thrown,
    );
    if (error) expect(error.message).toContain(`parameters.${name} `);
    else honoured.push(name);
    expect(await parametersOf(owner)).toMatchObject({ [localName]: error ? before : value });
  }
  const documented = [...readFileSync("docs/running.md", "utf8").matchAll(/^\| `(\w+)` \|/gm)].map(([, name]) => name);
  expect([...honoured, "authenticate_challenge"].sort()).toEqual(documented.sort());
});

test("turning the relay on and off applies to nodes that are there", async () => {
  const relay = await newNode();
  const node = await newNode({ via: [relay.volt], limits: { maxRedialMs: 100 } });
  await setParameters(clientFor(relay.owner), { hasRelay: true, relayOpen: true });
  await node.attached();
  await setParameters(clientFor(relay.owner), { hasRelay: false });
  await expect.poll(() => relay.logs.map(({ msg }) => msg)).toContain("a node detached");
});

test("a method's rate is limited for each caller, over any minute, and the owner can always lift it", async () => {
  const moveClock = movableClock();
  const { owner, guest } = await reach("direct");
  const [bob, carol] = [await guest(), await guest()];
  const limit = (methodFullName, maxRequestsPerMinute) => ({ methodFullName, maxRequestsPerMinute });
  await refused(
    setParameters(owner, { grpcRpcRateLimit: [limit("/VoltAPI/Nothing", 1)] }),
    "InvalidArgument",
    "/VoltAPI/Nothing",
  );
  await setParameters(owner, {
    grpcRpcRateLimit: [limit("/tdx.volt_api.volt.v1.VoltAPI/GetResources", 2), limit("/VoltAPI/SaveParameters", 1)],
  });
  const list = (client) => client.service(VoltAPI).getResources({});
  await Promise.all([list(bob), list(bob), list(carol)]);
  await refused(list(bob), "ResourceExhausted", "grpc_rpc_rate_limit allows 2 a minute");
  moveClock(31_000);
  await refused(list(bob), "ResourceExhausted");
  moveClock(30_000);
  await list(bob);
  for (const description of ["a", "b"]) await setParameters(owner, { description });
});

test("the key can be put under a passphrase, which can be changed and removed", async () => {
  let node = await newNode();
  const { id } = node.volt;
  const change = (keyPassphrase, newKeyPassphrase, parameters) =>
    clientFor(node.owner).service(VoltAPI).saveParameters({ keyPassphrase, newKeyPassphrase, parameters });
  const restart = async (passphrase) => {
    await node.close();
    node = await newNode({ dataDir: node.dataDir, passphrase });
  };
  const admin = await guestOf(node.volt);
  await share(clientFor(node.owner), id, admin, "api-call");
  await refused(admin.service(VoltAPI).saveParameters({ newKeyPassphrase: "mine" }), "PermissionDenied", "owner");

  expect((await change("", "caf\u00e9")).parameters.keyStrategy).toBe("passphrase");
  expect(readFileSync(joinPath(node.dataDir, "node.key"), "utf8")).toContain("BEGIN ENCRYPTED PRIVATE KEY");
  await refused(restart(undefined), "FailedPrecondition", "VOLTMESH_PASSPHRASE");
  await refused(restart("wrong"), "PermissionDenied", "not the passphrase");
  await restart("cafe\u0301");
  await refused(change("wrong", "second", { name: "not saved" }), "PermissionDenied", "key_passphrase");
  await change("caf\u00e9", "second");
  await restart("second");
  await change("second", "", { keyStrategy: "file" });
  await restart(undefined);
  expect([node.volt.id, node.volt.display_name === "not saved"]).toEqual([id, false]);
});

test("the audit log has joins, grants, refusals and privileged calls, in order and across a restart", async () => {
  const { owner, guest, node } = await reach("direct");
  const [bob, file] = [await guest("bob"), await create(owner, "file")];
  await refused(bob.resources.get(file), "PermissionDenied");
  await share(owner, file, bob, "read");
  await refused(auditOf(bob, {}), "PermissionDenied", "volt:read-audit");
  await setSession(owner, bob, "REVOKED");
  await refused(parametersOf(bob), "Unauthenticated");
  await parametersOf(owner);
  await node.close();

  const boss = clientFor((await newNode({ dataDir: node.dataDir })).owner);
  const who = { [owner.identityId]: "owner", [bob.identityId]: "bob" };
  expect((await auditOf(boss, {})).map(({ event, actor, detail }) => `${event} ${who[actor]} ${detail}`)).toEqual(
    [
      /^join owner/,
      /^join bob "bob" was approved, because it has the challenge code/,
      /^refusal bob GetResource/,
      /^refusal bob GetResource/,
      /^grant owner saved rule .* permits volt:resource-read/,
      /^refusal bob ReadAudit/,
      /^grant owner set the session .* to revoked/,
      /^refusal bob GetParameters: the session is revoked/,
      /^privileged owner GetParameters/,
      /^privileged owner ReadAudit/,
    ].map((pattern) => expect.stringMatching(pattern)),
  );
  expect(await auditOf(boss, { actor: bob.identityId, event: "refusal", limit: 1 })).toMatchObject([
    { address: "127.0.0.1", detail: expect.stringContaining("revoked") },
  ]);
});

test("a flood of refusals is counted, and pushes no grant out of the audit log", async () => {
  const moveClock = movableClock();
  const { owner, guest } = await reach("direct", { limits: { maxAuditEntries: 3, maxAuditedRefusalsPerMinute: 5 } });
  const bob = await guest();
  await share(owner, owner.identityId, bob, "create");
  const trespass = () => refused(parametersOf(bob), "PermissionDenied");
  for (let count = 0; count < 12; count++) await trespass();
  moveClock(61_000);
  await trespass();
  expect((await auditOf(owner, { event: "refusal" })).map(({ detail }) => detail.split("GetParameters")[0])).toEqual([
    "",
    "",
    "(after 7 that were not logged) ",
  ]);
  for (let count = 0; count < 5; count++) await share(bob, bob.identityId, owner, "read");
  expect(await auditOf(owner, { event: "grant", actor: owner.identityId })).toHaveLength(1);
});

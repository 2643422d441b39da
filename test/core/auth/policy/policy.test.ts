import { readFileSync } from "node:fs";
import { expect, test } from "vitest";
import * as Y from "yjs";
import { AdminAPI, PolicyDecision, VoltAPI } from "../../../../src/client/index.js";
import {
  all,
  canRead,
  create,
  createGroup,
  createSynapse,
  createWire,
  refused,
  setMember,
  share,
} from "../../../support/calls.js";
import { clientFor, movableClock, newNode, reach } from "../../../support/nodes.js";
import { tokenFor } from "../../../support/raw.js";

const hourMs = 3_600_000;
const setPolicy = (client, customPolicy, id) => client.service(VoltAPI).setPolicy({ customPolicy, id });
const explain = (client, who, resourceId, fields) =>
  client.service(AdminAPI).explainAccess({ subject: who.identityId, resourceId, access: "read", ...fields });
const examples = [...readFileSync("docs/access.md", "utf8").matchAll(/```cedar\n(.*?)```/gs)].map(([, text]) => text);
const example = (id) => examples.find((text) => text.includes(`@id("${id}")`));

async function stage(way = "direct", settings = {}) {
  const parts = await reach(way, settings);
  const [bob, file] = [await parts.guest("bob"), await create(parts.owner, "file")];
  return { ...parts, bob, file };
}

test("a group's rights reach its members and nested groups, and end streams when one leaves", async () => {
  const { owner, bob } = await stage();
  const [staff, team, wire] = [
    await createGroup(owner, "staff"),
    await createGroup(owner, "team"),
    await createWire(owner),
  ];
  await share(owner, wire, staff, "read");
  await setMember(owner, staff, team);
  await refused(setMember(owner, team, staff), "InvalidArgument", "inside itself");
  await refused(setMember(bob, team, bob), "PermissionDenied", "volt:save-identity");
  await setMember(owner, team, bob);
  await refused(setMember(bob, team, bob, false), "PermissionDenied");
  expect((await explain(owner, bob, wire)).reason).toContain(`permits volt:resource-read for ${staff.identityId}`);

  const subscription = await bob.wires.subscribe(wire);
  await owner.service(VoltAPI).deleteResource({ resourceId: team.identityId });
  await refused(all(subscription), "PermissionDenied");
});

test("extra narrows a rule to attributes, or to documents", async () => {
  const { owner, bob } = await stage();
  const top = await create(owner, "top");
  const attribute = (value) => [{ attributeId: "stage", value: [{ value: { case: "string", value } }] }];
  const ids = await Promise.all(
    ["public-1", "draft"].map((value) => create(owner, value, { parent: top, attribute: attribute(value) })),
  );
  await share(owner, top, bob, "read", { extra: "stage|public*,stage|final" });
  expect(await Promise.all([top, ...ids].map((id) => canRead(bob, id)))).toEqual([false, true, false]);
  await refused(share(owner, top, bob, "read", { extra: "public" }), "InvalidArgument", "access.extra");

  const synapse = await createSynapse(owner);
  await share(owner, synapse, bob, "database-write", { extra: "volt:resource-sync-document-id|report-*" });
  await bob.documents.sync(synapse, new Y.Doc({ guid: "report-1" }));
  await refused(bob.documents.sync(synapse, new Y.Doc({ guid: "diary" })), "PermissionDenied");
});

test("a request waits, shows nothing of its resource, is limited, and expires", async () => {
  const moveClock = movableClock();
  const { owner, bob, file, guest } = await stage("direct", {
    limits: { maxPendingRequests: 1, pendingRequestLifeMs: hourMs },
  });
  const ask = (access) => bob.service(VoltAPI).requestAccess({ resourceId: file, access });
  const waiting = async (client) =>
    (await client.service(VoltAPI).getAccess({ decision: PolicyDecision.PROMPT })).access;
  await ask("read");
  expect([await waiting(bob), await waiting(owner), await waiting(await guest())]).toMatchObject([
    [{ resourceName: "" }],
    [{ resourceName: "file" }],
    [],
  ]);
  await refused(ask("write"), "ResourceExhausted", "maxPendingRequests");
  await refused(ask("api-call"), "InvalidArgument");
  const [{ id }] = await waiting(owner);
  moveClock(hourMs);
  expect(await waiting(owner)).toEqual([]);
  await refused(
    owner.service(VoltAPI).setAccessRequestDecision({ id, decision: PolicyDecision.PERMIT }),
    "InvalidArgument",
    "expired",
  );
  expect((await ask("write")).decision).toBe(PolicyDecision.PROMPT);
});

test("only a rule's own people see it or delete it", async () => {
  const { owner, bob, file, guest } = await stage();
  const carol = await guest();
  await share(owner, file, bob, "read", { deny: true });
  const [{ id, issuerId }] = (await bob.service(VoltAPI).getAccess({})).access;
  expect(issuerId).toBe(owner.identityId);
  for (const filter of [{}, { resourceId: file }, { identityDid: bob.identityId }])
    expect((await carol.service(VoltAPI).getAccess(filter)).access).toEqual([]);
  for (const request of [{ id }, { resourceId: file }])
    await refused(bob.service(VoltAPI).deleteAccess(request), "PermissionDenied");
  await refused(explain(carol, bob, file), "PermissionDenied");
  await refused(
    carol.service(VoltAPI).canAccessResource({
      subject: { case: "cert", value: bob.config.credential.cert },
      resourceId: file,
      access: "read",
    }),
    "PermissionDenied",
  );
});

test("a token or a certificate that proves nothing gets DENY", async () => {
  const { owner, bob, guest } = await stage();
  const [other, carol] = [await newNode(), await guest()];
  const ask = (form, value) =>
    owner
      .service(VoltAPI)
      .canAccessResource({ subject: { case: form, value }, resourceId: bob.identityId, access: "read" });
  expect((await ask("token", tokenFor(bob.config, { aud: owner.identityId, k: "AAAA" }))).decision).toBe(
    PolicyDecision.PERMIT,
  );
  for (const [form, value] of [
    ["token", tokenFor(bob.config, { exp: 1 })],
    ["token", tokenFor(bob.config, { aud: carol.identityId })],
    ["token", tokenFor(bob.config, { k: "AAAA" })],
    ["token", "junk"],
    ["cert", other.owner.credential.cert],
    ["cert", other.volt.ca_pem],
    ["cert", "junk"],
  ]) {
    expect(await ask(form, value)).toMatchObject({ decision: PolicyDecision.DENY, identityDid: "" });
  }
});

test("each of the manual's policies is accepted", async () => {
  const { owner } = await reach("direct");
  expect(examples.length).toBeGreaterThan(2);
  for (const text of examples) await setPolicy(owner, text);
});

test("a policy keeps to weekdays 9 to 5, and ends a stream at five", async () => {
  const friday = new Date(2031, 0, 3, 16).getTime();
  const moveClock = movableClock(friday);
  const { owner, bob } = await stage("direct", { limits: { recheckMs: 20 } });
  const wire = await createWire(owner);
  await share(owner, wire, bob, "read");
  await setPolicy(owner, example("office-hours"));
  const allowedAt = async (hours) =>
    (await explain(owner, bob, wire, { time: BigInt(friday + hours * hourMs) })).permitted;
  expect(await Promise.all([-8, -7, 0.9, 1, 20, 65].map(allowedAt))).toEqual([false, true, true, false, false, true]);

  const subscription = await bob.wires.subscribe(wire);
  moveClock(hourMs);
  await refused(all(subscription), "PermissionDenied", "policy forbids");
  expect((await explain(owner, bob, wire)).reason).toBe("the custom policy forbids it: office-hours");
});

test("a policy keeps to a network, of which a relayed caller is no part", async () => {
  const { owner, bob, file, node } = await stage("relayed");
  await share(owner, file, bob, "read");
  const nearby = clientFor({ ...bob.config, volt: node.volt });
  await setPolicy(owner, example("office-network"));
  expect([
    await canRead(nearby, file),
    (await explain(owner, bob, file, { address: "192.168.1.7" })).permitted,
  ]).toEqual([false, true]);
  await setPolicy(owner, example("office-network").replace("192.168.1.0/24", "127.0.0.0/8"));
  expect([await canRead(nearby, file), await canRead(bob, file)]).toEqual([true, false]);
});

test("no policy locks the owner out, a broad permit gives no privilege, and both outlast a restart", async () => {
  const { owner, bob, file, node } = await stage();
  await setPolicy(
    owner,
    JSON.stringify({
      effect: "permit",
      principal: { op: "All" },
      action: { op: "All" },
      resource: { op: "All" },
      conditions: [],
    }),
  );
  expect(await canRead(bob, file)).toBe(true);
  await refused(setPolicy(bob, ""), "PermissionDenied");
  await refused(bob.service(VoltAPI).signVerify({ identityDid: owner.identityId }), "PermissionDenied");
  await setPolicy(owner, "\n\nforbid(principal, action, resource);", "00000000-0000-0000-0000-000000000001");
  await node.close();

  const restarted = await newNode({ dataDir: node.dataDir });
  const [boss, guest] = [clientFor(restarted.owner), clientFor({ ...bob.config, volt: restarted.volt })];
  expect([await canRead(boss, file), await canRead(guest, file), await canRead(guest, bob.identityId)]).toEqual([
    true,
    false,
    false,
  ]);
  expect((await explain(boss, bob, file)).reason).toContain("the second policy, line 3");
  await setPolicy(boss, "", "00000000-0000-0000-0000-000000000001");
  expect(await canRead(guest, file)).toBe(true);
});

test("forbidding reads also stops the writes that would show the data, and a move out from under it", async () => {
  const { owner, bob } = await stage();
  const top = await create(owner, "top");
  const synapse = await createSynapse(owner, top);
  for (const action of ["write", "create", "delete"]) await share(owner, owner.identityId, bob, action);
  await setPolicy(owner, `forbid(principal, action in Action::"read", resource in Resource::"${top}");`);
  await refused(bob.documents.sync(synapse, new Y.Doc()), "PermissionDenied");
  await refused(bob.service(VoltAPI).saveResource({ resource: { id: synapse } }), "PermissionDenied");
  await refused(
    bob.service(VoltAPI).moveResource({ resourceId: synapse, toResourceId: owner.identityId }),
    "PermissionDenied",
    "policy names a folder",
  );
});

test("a bad policy is refused with its line, and the old one stays", async () => {
  const { owner, bob, file } = await stage();
  const good = "permit(principal, action, resource);\n";
  await setPolicy(owner, good);
  for (const [text, message] of [
    [
      `// ééééééééééééééééééééééééééééééé\n${good}forbid(principal action, resource);\n\n`,
      /at line 3: unexpected token/,
    ],
    [`${good}forbid(principal, action, resource)\nwhen { context.huor > 17 };`, /at line 3: .*did you mean `hour`/],
    [`forbid(principal, action, resource) when { context.ip.isLoopback() };`, /at line 1: .*optional attribute/],
    [`forbid(principal, action == Action::"fly", resource);`, /at line 1: .*fly/],
    [`permit(principal == ?principal, action, resource);`, /templates/],
    ['{\n"effect": "permit",,}', /not valid JSON, at line 2/],
    ['{"rules": []}', /must be Cedar/],
    [`permit(principal, action, resource) when { ${"(".repeat(5000)}true${")".repeat(5000)} };`, /nested too deeply/],
  ]) {
    await refused(setPolicy(owner, text), "InvalidArgument", message);
  }
  expect(await canRead(bob, file)).toBe(true);
});

test("a statement that cannot be evaluated forbids", async () => {
  const { owner, bob, file } = await stage();
  await share(owner, file, bob, "read");
  await setPolicy(owner, "forbid(principal, action, resource) when { context.weekday + 9223372036854775807 < 0 };");
  expect((await explain(owner, bob, file)).reason).toMatch(/forbids it: line 1, which failed: .*overflow/);
});

test("requests leave room for a deny, and moving rules by id finds no way past the limit", async () => {
  const { owner, bob, file } = await stage("direct", { limits: { maxRulesPerSubject: 2 } });
  for (const access of ["a:b", "a:c"]) await bob.service(VoltAPI).requestAccess({ resourceId: file, access });
  for (const action of ["read", "write"]) await share(owner, file, bob, action, { deny: true });
  const other = await create(owner, "other");
  await share(owner, other, bob, "delete");
  const [rule] = (await owner.service(VoltAPI).getAccess({ resourceId: other })).access;
  await refused(
    owner.service(VoltAPI).saveAccess({ access: { ...rule, resourceId: file } }),
    "ResourceExhausted",
    "maxRulesPerSubject",
  );
});

async function ownedByStaff() {
  const { owner, bob, guest } = await stage();
  const staff = await createGroup(owner, "staff");
  const team = await createGroup(owner, "team");
  const alice = await guest("alice");
  await setMember(owner, staff, team);
  await setMember(owner, team, alice);
  const folder = await create(alice, "folder", { kind: ["volt:folder"] });
  const file = await create(alice, "file", { parent: folder });
  await share(alice, file, bob, "read");
  const ids = { STAFF: staff.identityId, TEAM: team.identityId, ALICE: alice.identityId, FOLDER: folder, FILE: file };
  return { owner, alice, bob, team, file, withIds: (text) => text.replace(/[A-Z]{4,}/g, (name) => ids[name]) };
}

test("each entity that a policy can reach has its attributes and its ancestors", async () => {
  const { owner, bob, file, withIds } = await ownedByStaff();
  const outcomes = {};
  const conditions = [
    'resource.owner in Identity::"STAFF"',
    'resource.owner.name == "alice"',
    "resource.owner has name",
    'Identity::"ALICE" in Identity::"STAFF"',
    'Identity::"TEAM" in Identity::"STAFF"',
    'Identity::"TEAM".name == "team"',
    'Resource::"FILE" in Resource::"FOLDER"',
    'Resource::"FOLDER" in Resource::"ALICE"',
    'Resource::"FOLDER".owner in Identity::"TEAM"',
    'Resource::"FOLDER".kinds.contains("volt:folder")',
    '!(principal in Identity::"STAFF")',
  ];
  for (const condition of conditions) {
    outcomes[condition] = [];
    for (const keyword of ["when", "unless"]) {
      await setPolicy(owner, withIds(`forbid (principal, action, resource) ${keyword} { ${condition} };`));
      outcomes[condition].push(await canRead(bob, file));
    }
  }
  expect(outcomes).toEqual(Object.fromEntries(conditions.map((condition) => [condition, [false, true]])));
});

test("a stream ends when its resource's owner joins a group that a policy names", async () => {
  const { owner, alice, bob, team, withIds } = await ownedByStaff();
  const wire = await createWire(alice);
  await share(alice, wire, bob, "read");
  await setMember(owner, team, alice, false);
  await setPolicy(owner, withIds('forbid (principal, action, resource) when { resource.owner in Identity::"STAFF" };'));
  const subscription = await bob.wires.subscribe(wire);
  await setMember(owner, team, alice);
  await refused(all(subscription), "PermissionDenied", "policy forbids");
});

test("a document that a policy forbids cannot be had by copying its synapse", async () => {
  const { owner, bob, guest } = await stage();
  const carol = await guest("carol");
  const synapse = await createSynapse(owner);
  for (const reader of [bob, carol]) await share(owner, synapse, reader, "read");
  await setPolicy(
    owner,
    `forbid (principal == Identity::"${bob.identityId}", action, resource)
     when { context has document && context.document like "private-*" };`,
  );
  const copy = (client) =>
    client
      .service(VoltAPI)
      .copyResource({ resourceId: synapse, toResourceId: client.identityId, mode: 1, recursive: true });
  await bob.documents.sync(synapse, new Y.Doc({ guid: "public" }), { readOnly: true });
  await refused(copy(bob), "PermissionDenied");
  await copy(carol);
});

test.for([
  ['forbid (principal in Identity::"staff", action, resource);', 'Identity::"staff"'],
  ['forbid (principal, action, resource in Resource::"notes");', 'Resource::"notes"'],
  ['forbid (principal, action, resource in Resource::"@notes");', 'Resource::"@notes"'],
  ["forbid (principal, action, resource) when { context has documnet };", "can never apply"],
])("a policy that could never apply is refused: %s", async ([policy, words]) => {
  const { owner } = await reach("direct");
  await create(owner, "notes");
  await refused(setPolicy(owner, policy), "InvalidArgument", words);
});

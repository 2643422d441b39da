import { createPrivateKey, X509Certificate } from "node:crypto";
import { readFileSync } from "node:fs";
import { expect, test } from "vitest";
import { generateSigningKey, privateKeyPem, publicKeyPem } from "../../../../src/base/crypto/keys.js";
import {
  AdminAPI,
  formatInvitation,
  join,
  openInvitation,
  PolicyDecision,
  SessionStatus,
  VoltAPI,
} from "../../../../src/client/index.js";
import { all, canRead, create, createWire, refused, setParameters, setSession, share } from "../../../support/calls.js";
import { clientFor, code, movableClock, newNode, reach } from "../../../support/nodes.js";
import { officialClient } from "../../../support/official.js";
import { rawClient } from "../../../support/raw.js";

const dayMs = 86_400_000;
const outcome = (joining) =>
  joining.then(
    ({ approved }) => (approved ? "in" : "waits"),
    ({ message }) => (message.includes("turned") ? "out" : message),
  );
const invite = async (client, request = {}) => (await client.service(AdminAPI).createInvitation(request)).code;
const withKey = (config, key) => ({
  ...config,
  credential: { identity_did: config.credential.identity_did, key: privateKeyPem(key) },
});
const addKey = (client, id, key, fields) =>
  client
    .service(VoltAPI)
    .saveIdentity({ identity: { resource: { id }, alias: [{ publicKey: publicKeyPem(key), ...fields }] } });

test.for([
  [{}, ["waits", "in", "waits"]],
  [{ approveOnChallenge: false }, ["waits", "waits", "waits"]],
  [{ approveOnDid: true }, ["waits", "in", "in"]],
  [{ catchAllAuthDecision: PolicyDecision.PERMIT }, ["in", "in", "in"]],
  [{ catchAllAuthDecision: PolicyDecision.DENY }, ["out", "in", "out"]],
  [{ requireAuthenticateChallenge: true, catchAllAuthDecision: PolicyDecision.PERMIT }, ["out", "in", "out"]],
])("with %j a stranger, one with the code, and a known DID get %j", async ([parameters, expected]) => {
  const { owner, guest, volt } = await reach("direct");
  const [known, live] = [await guest(), await guest()];
  await setSession(known, known, "EXPIRED");
  await setParameters(owner, parameters);
  expect([
    await outcome(join({ volt })),
    await outcome(join({ volt }, { code })),
    await outcome(join(known.config)),
  ]).toEqual(expected);
  expect([
    await outcome(join(live.config)),
    await outcome(join({ volt }, { exchangeToken: await invite(owner) })),
  ]).toEqual(["in", "in"]);
});

test("a pending session is approved or rejected by the owner alone, and expires", async () => {
  const moveClock = movableClock();
  const { owner, guest, volt } = await reach("direct");
  const [a, b, c] = await Promise.all([0, 1, 2].map(async () => (await join({ volt })).config));
  await refused(setSession(await guest(), a, "LIVE"), "PermissionDenied", "volt:save-session");
  await setSession(owner, a, "LIVE");
  await setSession(owner, b, "REJECTED");
  expect([await outcome(join(a)), await outcome(join(b, { code }))]).toEqual(["in", "out"]);
  moveClock(dayMs);
  expect((await owner.service(VoltAPI).getSessions({ status: SessionStatus.PENDING })).session).toEqual([]);
  expect([await outcome(join(a)), await outcome(join(c)), await outcome(join(b))]).toEqual(["in", "waits", "waits"]);
});

test("a session with an end stops then, streams too, and cannot prolong itself", async () => {
  const moveClock = movableClock();
  const { owner, guest } = await reach("direct", { limits: { recheckMs: 20 } });
  const bob = await guest();
  await setSession(owner, bob, "LIVE", { expires: BigInt(Date.now() + dayMs) });
  await refused(setSession(bob, bob, "LIVE", { expires: BigInt(Date.now() + 2 * dayMs) }), "PermissionDenied");
  await refused(setSession(bob, bob, "LIVE", { created: 1n }), "PermissionDenied");
  const subscription = await bob.wires.subscribe(await createWire(bob));
  moveClock(dayMs);
  await refused(all(subscription), "Unauthenticated", "the session is expired");
});

test("a revoked guest's streams end, and nothing that it prepared brings it back", async () => {
  const { owner, guest, node } = await reach("direct");
  await setParameters(owner, { approveOnDid: true });
  const [bob, spare] = [await guest(), generateSigningKey()];
  await addKey(bob, bob.identityId, spare);
  const token = async () => (await bob.service(VoltAPI).getOneTimeToken({ ttl: 60 })).token;
  const phone = clientFor((await join({ volt: node.volt }, { exchangeToken: await token() })).config);
  const [unused, subscription] = [await token(), await phone.wires.subscribe(await createWire(bob))];

  await setSession(owner, bob, "REVOKED");
  await refused(all(subscription), "Unauthenticated");
  await refused(
    rawClient(node.volt, bob.config.credential).service(VoltAPI).getResources({}),
    "Unauthenticated",
    "revoked",
  );
  await refused(join({ volt: node.volt }, { exchangeToken: unused }), "PermissionDenied", "exchange_token");
  expect(await outcome(join(bob.config, { code, exchangeToken: await invite(owner) }))).toBe("out");
  expect(await outcome(join(withKey(bob.config, spare), { code }))).toBe("waits");
  await setSession(owner, bob, "LIVE");
  expect(await canRead(bob, bob.identityId)).toBe(true);
});

test("the owner cannot end the session that it is using, and nobody else can touch it", async () => {
  const { owner, guest } = await reach("direct");
  const admin = await guest();
  await share(owner, owner.nodeId, admin, "api-call");
  await refused(setSession(owner, owner, "REVOKED"), "InvalidArgument", "end it from another");
  await refused(setSession(admin, owner, "REVOKED"), "PermissionDenied");
  await refused(addKey(admin, owner.identityId, generateSigningKey()), "PermissionDenied");
  await refused(share(admin, owner.identityId, admin, "sign"), "PermissionDenied");
});

test("an invitation lets one guest in, with its shares, until it expires", async () => {
  const moveClock = movableClock();
  const { owner, volt, guest } = await reach("direct");
  const [file, gone] = [await create(owner, "file"), await create(owner, "gone")];
  const shares = [file, gone].map((resourceId) => ({ resourceId, access: "read", decision: PolicyDecision.PERMIT }));
  await refused(invite(await guest()), "PermissionDenied", "volt:invite");
  const [first, second] = [await invite(owner, { shares }), await invite(owner, { ttlSeconds: 3600 })];
  await owner.service(VoltAPI).deleteResource({ resourceId: gone });

  const configs = [0, 1, 2].map(() => ({ volt, credential: { key: privateKeyPem(generateSigningKey()) } }));
  const raced = await Promise.allSettled(configs.map((config) => join(config, { exchangeToken: first })));
  const winner = raced.findIndex(({ status }) => status === "fulfilled");
  expect(raced.filter(({ status }) => status === "fulfilled")).toHaveLength(1);
  expect(await canRead(clientFor(raced[winner].value.config), file)).toBe(true);
  // The winner may have lost the answer.
  expect(await outcome(join(configs[winner], { exchangeToken: first }))).toBe("in");
  moveClock(3_600_000);
  await refused(join({ volt }, { exchangeToken: second }), "PermissionDenied", "expired");
});

test("an invitation's string leads only to the node that it names", async () => {
  const [{ volt }, other] = [await newNode(), await newNode()];
  const text = formatInvitation({ volt, code: "c" });
  expect(await openInvitation(text.replace(/.{60}/g, "$&\r\n"))).toEqual({
    code: "c",
    volt: { id: volt.id, address: volt.address, ca_pem: volt.ca_pem },
  });
  await refused(openInvitation(text.slice(0, -8)), "InvalidArgument", "cut short");
  await refused(
    openInvitation(formatInvitation({ volt: { ...volt, address: other.volt.address }, code: "c" })),
    "PermissionDenied",
    "not the node",
  );
});

test("a key rotates under one DID, and the old one is no use afterwards", async () => {
  const { owner, guest, volt } = await reach("direct");
  const [bob, carol, next] = [await guest(), await guest(), generateSigningKey()];
  const file = await create(owner, "file");
  await share(owner, file, bob, "read");
  await share(bob, bob.identityId, carol, "write");
  await refused(addKey(carol, bob.identityId, next), "PermissionDenied", "volt:save-identity");
  await refused(
    addKey(bob, bob.identityId, createPrivateKey(carol.config.credential.key)),
    "AlreadyExists",
    "another identity",
  );
  await refused(addKey(bob, bob.identityId, next, { privateKey: privateKeyPem(next) }), "Unimplemented", "private_key");
  const purge = { identity: { resource: { id: bob.identityId } }, purgeAliases: true };
  await refused(bob.service(VoltAPI).saveIdentity(purge), "InvalidArgument", "must keep a key");

  await bob
    .service(VoltAPI)
    .saveIdentity({ ...purge, identity: { ...purge.identity, alias: [{ publicKey: publicKeyPem(next) }] } });
  const renewed = clientFor((await join(withKey(bob.config, next))).config);
  expect([renewed.identityId, await canRead(renewed, file)]).toEqual([bob.identityId, true]);
  await refused(canRead(bob, file), "Unauthenticated");
  await refused(
    join({ volt, credential: { key: bob.config.credential.key } }, { code }),
    "PermissionDenied",
    "belongs to another key",
  );
});

test("a denied key loses its sessions, and its identity cannot undo that", async () => {
  const { owner, guest } = await reach("direct");
  const [bob, lost] = [await guest(), generateSigningKey()];
  await addKey(bob, bob.identityId, lost);
  const device = clientFor((await join(withKey(bob.config, lost))).config);
  await addKey(owner, bob.identityId, lost, { authenticate: PolicyDecision.DENY });
  await refused(canRead(device, bob.identityId), "Unauthenticated");
  expect(await outcome(join(device.config, { code }))).toBe("out");
  await refused(addKey(bob, bob.identityId, lost, { authenticate: PolicyDecision.PERMIT }), "PermissionDenied");
});

test("a session with no DID creates resources only with enable_anonymous_create, and sees only its own", async () => {
  const { owner, volt } = await reach("direct");
  await setParameters(owner, { catchAllAuthDecision: PolicyDecision.PERMIT });
  const [a, b] = await Promise.all(
    [0, 1].map(async () => clientFor((await officialClient({ client_name: "x", volt }, { noDID: true })).config)),
  );
  await refused(create(a, "note"), "PermissionDenied", "enable_anonymous_create");
  await setParameters(owner, { enableAnonymousCreate: true });
  const id = await create(a, "note");
  expect([await canRead(a, id), await canRead(b, id), await owner.resources.idOf("/anonymous/note")]).toEqual([
    true,
    false,
    id,
  ]);
});

test("sessions and codes are limited", async () => {
  const { owner, volt } = await reach("direct", { limits: { maxSessionsPerIdentity: 2, maxCodesPerSession: 2 } });
  const token = async (ttl = 60) => (await owner.service(VoltAPI).getOneTimeToken({ ttl })).token;
  const [first, second] = [await token(), await token()];
  await refused(token(), "ResourceExhausted", "maxCodesPerSession");
  await refused(token(-1), "InvalidArgument", "ttl");
  const { config } = await join({ volt }, { exchangeToken: first });
  await refused(join({ volt }, { exchangeToken: second }), "ResourceExhausted", "maxSessionsPerIdentity");
  await setSession(owner, config, "EXPIRED");
  expect(await outcome(join({ volt }, { exchangeToken: second }))).toBe("in");
});

test("certificates renew with no restart: a stream stays open, the same identity comes back, and a revoked one does not", async () => {
  const moveClock = movableClock();
  const { owner, guest, node } = await reach("direct", { limits: { recheckMs: 20 } });
  const [bob, revoked] = [await guest(), await guest()];
  const byCertificate = (shown) => rawClient(node.volt, shown).service(VoltAPI);
  const files = () => ({
    cert: readFileSync(`${node.certsDir}/owner.crt`, "utf8"),
    key: readFileSync(`${node.certsDir}/owner.key`, "utf8"),
  });
  const stream = await byCertificate(bob.config.credential).connect();
  stream.post({ payload: { case: "hello", value: {} } });
  await stream.read();
  await setSession(owner, revoked, "REVOKED");

  moveClock(400 * dayMs);
  await expect
    .poll(() => Date.parse(new X509Certificate(node.owner.credential.cert).validTo))
    .toBeGreaterThan(Date.now());
  await byCertificate(files()).getParameters({});
  stream.post({ payload: { case: "ping", value: {} } });
  expect((await stream.read()).payload.case).toBe("ping");
  await refused(byCertificate(bob.config.credential).getResources({}), "Unauthenticated", "expired");
  const { credential } = (await join(bob.config)).config;
  expect((await byCertificate(credential).getResources({})).resource.map(({ id }) => id)).toEqual([bob.identityId]);
  expect(await outcome(join(revoked.config))).toBe("out");
});

test("only a privilege gives a server's certificate, and never for one of the node's names", async () => {
  const { owner, guest } = await reach("direct");
  const bob = await guest();
  const serves = async (host) => {
    const { cert } = await bob
      .service(VoltAPI)
      .authenticate({ clientIdentifier: { case: "did", value: bob.identityId }, host });
    return new X509Certificate(cert).keyUsage.includes("1.3.6.1.5.5.7.3.1");
  };
  expect(await serves("camera.example")).toBe(false);
  await share(owner, owner.nodeId, bob, "api-call", { extra: "volt:host-server" });
  expect(await Promise.all(["camera.example", "127.0.0.1", "LocalHost", "0:0:0:0:0:0:0:1"].map(serves))).toEqual([
    true,
    false,
    false,
    false,
  ]);
});

test("a session that ends, or that was vouched for, cannot give itself a way to stay", async () => {
  const moveClock = movableClock();
  const { owner, guest, volt } = await reach("direct");
  const [bob, spare] = [await guest(), generateSigningKey()];
  await addKey(bob, bob.identityId, spare);
  const { token } = await bob.service(VoltAPI).getOneTimeToken({});
  const phone = clientFor((await join({ volt }, { exchangeToken: token })).config);
  await refused(addKey(phone, bob.identityId, generateSigningKey()), "PermissionDenied", "may change its keys");

  await setSession(owner, bob, "LIVE", { expires: BigInt(Date.now() + dayMs) });
  await refused(addKey(bob, bob.identityId, spare, { authenticate: PolicyDecision.PERMIT }), "PermissionDenied");
  moveClock(dayMs);
  expect([await outcome(join(bob.config)), await outcome(join(withKey(bob.config, spare)))]).toEqual([
    "waits",
    "waits",
  ]);
  await setSession(owner, bob, "LIVE");
  await refused(canRead(phone, bob.identityId), "Unauthenticated", "expired");
});

test("a revoked key is turned away in every form", async () => {
  const { owner, guest, volt } = await reach("direct");
  const bob = await guest();
  await setParameters(owner, { catchAllAuthDecision: PolicyDecision.PERMIT });
  await setSession(owner, bob, "REVOKED");
  for (const options of [{ noDID: true }, { ownDID: true }]) {
    await expect(
      officialClient({ client_name: "x", volt, credential: { key: bob.config.credential.key } }, options),
    ).rejects.toThrow("authentication failed");
  }
});

test("listing someone's key does not lead them into one's identity", async () => {
  const { guest, volt } = await reach("direct");
  const [mallory, key] = [await guest(), generateSigningKey()];
  await addKey(mallory, mallory.identityId, key);
  const { config } = await join({ volt, credential: { key: privateKeyPem(key) } }, { code });
  expect(config.credential.identity_did).not.toBe(mallory.identityId);
});

test("one who showed a required code may go on waiting without it", async () => {
  const { owner, volt } = await reach("direct");
  await setParameters(owner, { requireAuthenticateChallenge: true, approveOnChallenge: false });
  expect(await outcome(join((await join({ volt }, { code })).config))).toBe("waits");
});

import { describe, expect, test } from "vitest";
import { generateSigningKey, privateKeyPem, publicKeyPem } from "../../../src/base/crypto/keys.js";
import {
  AccountAPI,
  CopyResourceMode,
  join,
  Kind,
  LoginAPI,
  login,
  PolicyDecision,
  SecretAPI,
  TransitAPI,
  TreeAPI,
  VoltAPI,
} from "../../../src/client/index.js";
import { all, canRead, create, createFile, createWire, refused, setSession } from "../../support/calls.js";
import { bySecretId, loggedIn, newRole, strangerTo, withToken } from "../../support/logins.js";
import { clientFor, movableClock, reach, ways } from "../../support/nodes.js";

const tokenOf = (client, request = {}) => client.service(LoginAPI).createToken(request);
const accessorOf = ({ lease }) => ({ credential: { session_id: lease.sessionId } });

test("a token lasts for its lifetime, and refreshing keeps it up to its maximum", async () => {
  const pass = movableClock();
  const { owner, volt } = await reach("direct");
  const request = { ttlSeconds: 100, maxTtlSeconds: 250 };
  const [idle, kept] = [withToken(volt, await tokenOf(owner, request)), withToken(volt, await tokenOf(owner, request))];
  const left = [];
  for (const _round of [1, 2]) {
    pass(90_000);
    left.push(Math.ceil(Number((await kept.service(LoginAPI).refreshSession({})).lease.expiresInMs) / 10_000));
  }
  expect(left).toEqual([10, 7]);
  await refused(idle.service(LoginAPI).refreshSession({}), "Unauthenticated", "expired");
  pass(71_000);
  await refused(kept.resources.get(""), "Unauthenticated", "expired");
  await refused(tokenOf(owner, { ttlSeconds: 2, maxTtlSeconds: 1 }), "InvalidArgument", "max_ttl_seconds");
});

describe.each(ways)("%s", (way) => {
  test("its accessor revokes it and its children for good, and ends their streams", async () => {
    const { owner, volt } = await reach(way);
    const [wire, parent] = [await createWire(owner), await tokenOf(owner)];
    const child = withToken(volt, await tokenOf(withToken(volt, parent)));
    await refused(withToken(volt, { ...parent, token: parent.lease.sessionId }).resources.get(""), "Unauthenticated");
    const ending = refused(all(await child.wires.subscribe(wire)), "Unauthenticated");
    await setSession(owner, accessorOf(parent), "REVOKED");
    await ending;
    await refused(withToken(volt, parent).resources.get(""), "Unauthenticated", "revoked");
    await refused(setSession(owner, accessorOf(parent), "LIVE"), "InvalidArgument", "cannot bring back");
  });

  test("a narrowed token of the owner's does what it was made for, and finds no way out", async () => {
    const { owner, volt } = await reach(way);
    const folder = (name, parent) => create(owner, name, { parent, kind: [Kind.folder] });
    const top = await folder("top");
    const [readable, writable, hidden] = [
      await folder("r", top),
      await folder("w", top),
      await createFile(owner, "x", "", top),
    ];
    const file = await createFile(owner, "a", "a", readable);
    await owner.secrets.put("top/r/s", "in scope");
    await owner.secrets.put("top/s", "not in scope");
    const scopes = [
      [readable, "read"],
      [writable, "write"],
      [writable, "create"],
    ].map(([resourceId, action]) => ({ resourceId, action }));
    const narrow = withToken(volt, await tokenOf(owner, { scopes }));
    const api = narrow.service(VoltAPI);
    expect([await narrow.resources.idOf("top/r/a"), await canRead(narrow, hidden)]).toEqual([file, false]);
    expect((await narrow.resources.children(top)).map(({ name }) => name)).toEqual(["r", "w"]);
    expect((await all(narrow.service(SecretAPI).listSecrets({}))).map(({ secret }) => secret.path)).toEqual([
      "top/r/s",
    ]);
    await createFile(narrow, "b", "b", writable);
    const access = { resourceId: writable, subject: { case: "identityDid", value: owner.identityId }, access: "read" };
    const ways = [
      () => narrow.files.upload(file, "no"),
      () => create(narrow, "c", { parent: top }),
      () => api.deleteResource({ resourceId: writable, recursive: true }),
      () => api.copyResource({ resourceId: file, toResourceId: writable, mode: CopyResourceMode.LINK }),
      () => api.saveAccess({ access }),
      () =>
        narrow.service(TreeAPI).applyChanges({
          changes: [{ change: { case: "share", value: { ...access, decision: PolicyDecision.PERMIT } } }],
        }),
      () => api.saveResource({ resource: { id: writable, serviceDescription: { hostAddress: "192.0.2.1:1" } } }),
      () => api.getOneTimeToken({}),
      () => api.getParameters({}),
      () => api.saveIdentity({ identity: { resource: { id: owner.identityId } } }),
      () => api.signVerify({ message: "a" }),
      () => narrow.connect({}),
      () => narrow.service(AccountAPI).getUser({}),
    ];
    for (const attempt of ways) await refused(attempt(), "PermissionDenied");
    const inHome = withToken(
      volt,
      await tokenOf(owner, { scopes: [{ resourceId: owner.identityId, action: "write" }] }),
    );
    await refused(
      inHome.service(VoltAPI).saveResource({ resource: { id: owner.identityId, name: "x" } }),
      "PermissionDenied",
      "name and aliases",
    );
    const { resourceId } = (await owner.service(TransitAPI).createKey({ path: "keys/a" })).key;
    const writer = withToken(volt, await tokenOf(owner, { scopes: [{ resourceId, action: "encrypt" }] }));
    const { ciphertext } = await writer
      .service(TransitAPI)
      .encrypt({ resourceId: await writer.resources.idOf("keys/a") });
    await refused(
      writer.service(TransitAPI).decrypt({ resourceId, ciphertext }),
      "PermissionDenied",
      "not made for that",
    );
    for (const wider of [[], [{ resourceId: top, action: "write" }]]) {
      const child = withToken(volt, await tokenOf(narrow, { scopes: wider }));
      expect([await canRead(child, file), await canRead(child, hidden)]).toEqual([true, false]);
    }
    await refused(
      tokenOf(owner, { scopes: [{ resourceId: owner.nodeId, action: "api-call" }] }),
      "InvalidArgument",
      "cannot be",
    );
  });
});

test("our client refreshes by itself, and logs in again when that no longer keeps it", async () => {
  const pass = movableClock();
  const { owner, volt } = await reach("direct");
  const role = await newRole(owner, { ttlSeconds: 1000, maxTtlSeconds: 2000 });
  const worker = await loggedIn(volt, {
    role: "worker",
    secret_id: await role.secretId({ uses: 2, ttlSeconds: 9999 }),
  });
  const sessions = async () => (await worker.service(VoltAPI).getSessions({})).session.map(({ id }) => id);
  const first = await sessions();
  for (const _round of [1, 2, 3]) {
    pass(600_000);
    expect(await sessions()).toEqual(first);
  }
  pass(600_000);
  expect(await sessions()).toEqual([expect.not.stringContaining(first[0])]);
  pass(1_001_000);
  await refused(
    sessions(),
    "Unauthenticated",
    "logging in again failed: the role or its proof is unknown, used or expired",
  );
});

test("it refreshes with no call being made, so that a stream outlasts the first lifetime", async () => {
  const { owner, volt } = await reach("direct");
  const made = await tokenOf(owner, { ttlSeconds: 4, maxTtlSeconds: 600 });
  const holder = clientFor(await login({ volt, credential: { token: made.token } }));
  await holder.resources.get("");
  const expiry = async () =>
    (await owner.service(VoltAPI).getSessions({ id: made.lease.sessionId })).session[0].expires;
  const before = await expiry();
  await expect.poll(expiry).toBeGreaterThan(before);
});

test("a login's key cannot renew an ended session, and ended ones make way for new", async () => {
  const pass = movableClock();
  const { owner, volt } = await reach("direct", { limits: { maxLeasesPerIdentity: 2 } });
  const [role, stranger] = [await newRole(owner), strangerTo(volt)];
  const secretId = await role.secretId({ uses: 9, ttlSeconds: 9999 });
  const config = await login({ volt, login: { role: "worker", secret_id: secretId } });
  await stranger.login(bySecretId(role, secretId));
  await refused(stranger.login(bySecretId(role, secretId)), "ResourceExhausted", "maxLeasesPerIdentity");
  pass(3_601_000);
  const asked = await join(config);
  expect([asked.approved, asked.config.credential.identity_did === role.identityId]).toEqual([false, false]);
  await withToken(volt, await stranger.login(bySecretId(role, secretId)))
    .service(LoginAPI)
    .logout({});
  expect((await owner.service(VoltAPI).getSessions({ identityDid: role.identityId })).session).toEqual([]);
});

test("the owner's token cannot end the session that it rests on, or make itself last", async () => {
  const { owner, volt } = await reach("direct");
  const token = withToken(volt, await tokenOf(owner));
  await refused(setSession(token, owner, "REVOKED"), "InvalidArgument", "rests on");
  await refused(setSession(token, token, "LIVE", { expires: 0n, created: 1n }), "InvalidArgument", "maximum");
  const identity = { resource: { id: owner.identityId }, alias: [{ publicKey: publicKeyPem(generateSigningKey()) }] };
  await refused(token.service(VoltAPI).saveIdentity({ identity }), "PermissionDenied", "has no end");
  await refused(owner.service(LoginAPI).logout({}), "FailedPrecondition", "approved key");
});

test("a narrowed token's own tokens are bounded, and lock nobody else out", async () => {
  const { owner, volt } = await reach("direct", { limits: { maxLeasesPerIdentity: 2, maxTokenDepth: 2 } });
  const narrow = withToken(volt, await tokenOf(owner, { scopes: [{ resourceId: owner.identityId, action: "read" }] }));
  await refused(tokenOf(withToken(volt, await tokenOf(narrow))), "ResourceExhausted", "maxTokenDepth");
  await tokenOf(narrow);
  await refused(tokenOf(narrow), "ResourceExhausted", "maxLeasesPerIdentity");
  await tokenOf(owner);
});

test("an identity that is barred does not get in by a key that was approved beforehand", async () => {
  const [{ owner, volt }, key] = [await reach("direct"), generateSigningKey()];
  const { identityDid } = await newRole(owner);
  const alias = [{ publicKey: publicKeyPem(key), authenticate: PolicyDecision.PERMIT }];
  await owner.service(VoltAPI).saveIdentity({ identity: { resource: { id: identityDid }, alias } });
  const approved = [];
  for (const barred of [true, false]) {
    await owner.service(AccountAPI).barLogins({ identityDid, barred });
    approved.push((await join({ volt, credential: { key: privateKeyPem(key) } })).approved);
  }
  expect(approved).toEqual([false, true]);
});

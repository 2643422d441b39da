import { createPublicKey, randomBytes, verify } from "node:crypto";
import { describe, expect, test } from "vitest";
import { AdminAPI, Kind, SecretAPI, TransitAPI, VoltAPI } from "../../../src/client/index.js";
import { all, contentOf, create, createFile, refused, setSession, share } from "../../support/calls.js";
import { clientFor, code, newNode, reach, ways } from "../../support/nodes.js";

const textOf = async (client, path, options) => String(Buffer.from(await client.secrets.get(path, options)));

describe.each(ways)("%s", (way) => {
  test("a secret has versions, comes under the rules, and each read is audited", async () => {
    const { owner, guest } = await reach(way, { limits: { maxSecretVersions: 2 } });
    const [bob, binary] = [await guest(), randomBytes(999)];
    for (const value of ["one", "two"]) await owner.secrets.put("shop/db/password", value);
    const { resourceId } = await owner.secrets.put("shop/db/password", binary, { ifVersion: 2 });
    expect(binary.equals(await owner.secrets.get("shop/db/password"))).toBe(true);
    await refused(owner.secrets.get(resourceId, { version: 1 }), "NotFound", "versions 2 to 3");
    await refused(owner.secrets.put(resourceId, "late", { ifVersion: 2 }), "Aborted", "at version 3");
    expect(await owner.secrets.list()).toMatchObject([{ path: "shop/db/password", version: 3, oldestVersion: 2 }]);

    const shop = await owner.resources.idOf("shop");
    await refused(bob.secrets.get(resourceId), "PermissionDenied");
    await refused(bob.secrets.list(shop), "PermissionDenied");
    await share(owner, shop, bob, "read");
    expect(await textOf(bob, `${shop}/db/password`, { version: 2 })).toBe("two");
    for (const path of ["db/password", "db/new"])
      await refused(bob.secrets.put(`${shop}/${path}`, "x"), "PermissionDenied");
    await share(owner, resourceId, bob, "read", { deny: true });
    expect(await bob.secrets.list(shop)).toEqual([]);
    const reads = await all(owner.service(AdminAPI).readAudit({ event: "secret", actor: bob.identityId }));
    expect(reads.map(({ detail }) => detail)).toEqual([`read version 2 of "password" (${resourceId})`]);
  });

  test("a transit key encrypts and signs, and still does for its old versions until they are retired", async () => {
    const { owner } = await reach(way);
    const api = owner.service(TransitAPI);
    const [{ key }, other] = [await api.createKey({ path: "keys/a" }), await api.createKey({ path: "keys/b" })];
    const [{ resourceId }, plaintext, context] = [key, randomBytes(100), Buffer.from("order 17")];
    const [{ ciphertext }, { signature }] = [
      await api.encrypt({ resourceId, plaintext, context }),
      await api.sign({ resourceId, message: plaintext }),
    ];
    expect(
      verify(null, plaintext, createPublicKey(key.publicKey), Buffer.from(signature.split(":")[2], "base64url")),
    ).toBe(true);
    await api.rotateKey({ resourceId });
    const newer = (await api.rewrap({ resourceId, ciphertext, context })).ciphertext;
    expect([ciphertext, newer].map((text) => text.split(":")[1])).toEqual(["v1", "v2"]);
    const opens = async (text) =>
      plaintext.equals((await api.decrypt({ resourceId, ciphertext: text, context })).plaintext);
    const holds = async (message) => (await api.verify({ resourceId, message, signature })).valid;
    expect([await opens(ciphertext), await opens(newer), await holds(plaintext), await holds(context)]).toEqual([
      true,
      true,
      true,
      false,
    ]);
    const changes = [
      { context: undefined },
      { resourceId: other.key.resourceId },
      { ciphertext: ciphertext.slice(0, -2) },
      { ciphertext: ciphertext.replace("v1", "v2") },
    ];
    for (const change of changes)
      await refused(api.decrypt({ resourceId, ciphertext, context, ...change }), "InvalidArgument", "has been changed");
    await api.retireKeyVersions({ resourceId, minVersion: 2 });
    await refused(opens(ciphertext), "FailedPrecondition", "retired");
    await api.retireKeyVersions({ resourceId, minVersion: 1 });
    expect(await opens(ciphertext)).toBe(true);
    await refused(api.createKey({ path: "keys/a" }), "AlreadyExists");
  });
});

test("each use of a transit key has its right, and no right gives the key", async () => {
  const { owner, guest } = await reach("direct");
  const { resourceId } = (await owner.service(TransitAPI).createKey({ path: "key" })).key;
  const request = { resourceId, ...(await owner.service(TransitAPI).encrypt({ resourceId })) };
  async function usesWith(action) {
    const user = await guest();
    await share(owner, resourceId, user, action);
    const uses = ["encrypt", "rewrap", "decrypt", "sign", "rotateKey"];
    const outcomes = await Promise.allSettled(
      uses.map((use) => user.service(TransitAPI)[use]({ resourceId, ciphertext: request.ciphertext })),
    );
    return uses.filter((_, index) => outcomes[index].status === "fulfilled").join(" ");
  }
  const found = [];
  for (const action of ["encrypt", "decrypt", "key-sign", "read", "write"]) found.push(await usesWith(action));
  expect(found).toEqual([
    "encrypt rewrap",
    "decrypt",
    "sign",
    "encrypt rewrap decrypt",
    "encrypt rewrap decrypt sign rotateKey",
  ]);
  await owner.service(VoltAPI).setPolicy({ customPolicy: 'forbid (principal, action in Action::"read", resource);' });
  expect(await usesWith("read")).toBe("");
  await refused(owner.secrets.get(resourceId), "FailedPrecondition", "is not a secret");
});

test("no other method gives a value, overwrites one, or brings a deleted one back", async () => {
  const { owner } = await reach("direct");
  const [{ resourceId }, api] = [await owner.secrets.put("a/s", "value"), owner.service(VoltAPI)];
  const folder = await owner.resources.idOf("a");
  await refused(contentOf(owner, resourceId), "FailedPrecondition");
  await refused(owner.files.upload({ resourceId: folder, filePath: "s" }, "x"), "FailedPrecondition", "not a file");
  await refused(
    api.copyResource({ resourceId: folder, toResourceId: owner.identityId, recursive: true }),
    "FailedPrecondition",
    "cannot be copied",
  );
  await refused(api.saveResource({ resource: { id: resourceId, kind: [Kind.file] } }), "InvalidArgument", "must keep");
  await refused(
    owner.secrets.put(await createFile(owner, "file", "kept"), "x"),
    "FailedPrecondition",
    "is not a secret",
  );
  await refused(owner.secrets.put("a/s/below", "x"), "FailedPrecondition", "not a folder");
  await refused(owner.secrets.put("big", Buffer.alloc(129 * 1024)), "ResourceExhausted", "maxSecretBytes");
  await api.deleteResource({ resourceId: folder, recursive: true });
  await api.saveResource({ create: true, resource: { id: resourceId, name: "again", kind: [Kind.secret] } });
  await refused(owner.secrets.get(resourceId), "FailedPrecondition", "is not a secret");
});

test("using its own secrets does not push a guest's other reads out of the audit log", async () => {
  const { owner, guest } = await reach("direct", { limits: { maxAuditEntries: 3 } });
  const [bob, { resourceId }] = [await guest(), await owner.secrets.put("theirs", "x")];
  await share(owner, resourceId, bob, "read");
  await bob.secrets.get(resourceId);
  for (let count = 0; count < 5; count++) await bob.secrets.put("own", "x");
  expect(
    (await all(owner.service(AdminAPI).readAudit({ event: "secret", actor: bob.identityId }))).at(-1).detail,
  ).toContain("theirs");
});

test("puts that arrive together make one secret, and one folder", async () => {
  const { owner } = await reach("direct");
  await Promise.all(Array.from({ length: 10 }, (_, index) => owner.secrets.put("new/s", `${index}`)));
  expect(await owner.secrets.list()).toMatchObject([{ path: "new/s", version: 10 }]);
});

describe("distribution", () => {
  async function stage(way = "direct") {
    const [source, edge] = [await reach("direct", { name: "hq", limits: { maxRedialMs: 100 } }), await reach(way)];
    await source.owner.secrets.put("shop/db", "one");
    await source.owner.secrets.put("private", "stays");
    const request = {
      resourceId: await source.owner.resources.idOf("shop"),
      voltJson: JSON.stringify(edge.volt),
      challengeCode: code,
    };
    const stateOf = async (owner = source.owner) =>
      (await owner.service(SecretAPI).listDistributions({})).distributions;
    async function copies(owner = edge.owner) {
      const found = await owner.secrets.list("/");
      return Object.fromEntries(
        await Promise.all(
          found.map(async ({ path, resourceId }) => [path, await textOf(owner, resourceId).catch(() => "gone")]),
        ),
      );
    }
    return { source, edge, request, stateOf, copies, api: source.owner.service(SecretAPI) };
  }

  test.each(ways)("%s, copies follow their originals, and go when it ends", async (way) => {
    const { source, edge, request, stateOf, copies, api } = await stage(way);
    const { id } = await api.createDistribution(request);
    await expect.poll(copies).toEqual({ "hq/shop/db": "one" });
    await edge.owner.secrets.put("/hq/shop/own", "the edge's");
    await source.owner.secrets.put("shop/tls/key", "new");
    await source.owner.service(VoltAPI).deleteResource({ resourceId: await source.owner.resources.idOf("shop/db") });
    await expect.poll(copies).toEqual({ "hq/shop/tls/key": "new", "hq/shop/own": "the edge's" });
    await expect.poll(stateOf).toMatchObject([{ current: true, lastError: "" }]);
    await edge.owner.secrets.put("/hq/shop/tls/key", "changed there");
    await api.deleteDistribution({ id });
    await expect.poll(stateOf).toEqual([]);
    expect(await copies()).toEqual({ "hq/shop/own": "the edge's" });
  });

  test("copies stay readable while the source is away, and catch up after restarts with no version twice", async () => {
    const { source, edge, request, stateOf, copies, api } = await stage();
    await source.owner.secrets.put("shop/same", "same");
    await api.createDistribution(request);
    await expect.poll(stateOf).toMatchObject([{ current: true }]);
    await edge.node.close();
    await source.owner.secrets.put("shop/db", "two");
    await expect.poll(stateOf).toMatchObject([{ current: false, lastError: expect.stringMatching(/./) }]);
    await source.node.close();
    const alone = clientFor(
      (await newNode({ dataDir: edge.node.dataDir, port: Number(edge.volt.address.split(":")[1]) })).owner,
    );
    expect(await copies(alone)).toEqual({ "hq/shop/db": "one", "hq/shop/same": "same" });
    const back = clientFor((await newNode({ dataDir: source.node.dataDir })).owner);
    await expect.poll(() => stateOf(back)).toMatchObject([{ current: true }]);
    expect([await copies(alone), (await alone.secrets.list("/")).map(({ version }) => version)]).toEqual([
      { "hq/shop/db": "two", "hq/shop/same": "same" },
      [2, 1],
    ]);
  });

  test("a copy that cannot be deleted holds up no other", async () => {
    const { source, edge, request, stateOf, copies, api } = await stage();
    await api.createDistribution(request);
    await expect.poll(stateOf).toMatchObject([{ current: true }]);
    await create(edge.owner, "child", { parent: await edge.owner.resources.idOf("/hq/shop/db") });
    await source.owner.service(VoltAPI).deleteResource({ resourceId: await source.owner.resources.idOf("shop/db") });
    await source.owner.secrets.put("shop/new", "new");
    await expect.poll(copies).toEqual({ "hq/shop/db": "one", "hq/shop/new": "new" });
    await expect.poll(stateOf).toMatchObject([{ lastError: expect.stringContaining('"shop/db" was refused') }]);
  });

  test("it sends only what its maker may read, and only while the maker may", async () => {
    const { source, request, stateOf, copies } = await stage();
    const [{ owner }, bob] = [source, await source.guest()];
    await share(owner, request.resourceId, bob, "read");
    await share(owner, (await owner.secrets.put("shop/root", "no")).resourceId, bob, "read", { deny: true });
    await refused(bob.service(SecretAPI).createDistribution(request), "PermissionDenied", "volt:distribute-secret");
    await share(owner, owner.nodeId, bob, "api-call", { extra: "volt:distribute-secret" });
    await bob.service(SecretAPI).createDistribution(request);
    await expect.poll(stateOf).toMatchObject([{ current: true }]);
    await setSession(owner, bob, "REVOKED");
    await owner.secrets.put("shop/db", "two");
    await expect.poll(stateOf).toMatchObject([{ lastError: expect.stringContaining("may no longer") }]);
    expect(await copies()).toEqual({ "hq/shop/db": "one" });
  });
});

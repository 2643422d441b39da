import { createPrivateKey, createPublicKey, randomUUID, sign } from "node:crypto";
import { createVerifiableCredentialJwt } from "did-jwt-vc";
import { expect, test } from "vitest";
import { deriveDid } from "../../../../src/base/crypto/did.js";
import { didDocument } from "../../../../src/base/crypto/did-document.js";
import {
  generateSigningKey,
  privateKeyPem,
  publicKeyPem,
  signText,
  verifyText,
} from "../../../../src/base/crypto/keys.js";
import { join, PolicyDecision, VoltAPI } from "../../../../src/client/index.js";
import { canRead, createWire, refused, setParameters } from "../../../support/calls.js";
import { clientFor, code, guestOf, movableClock, reach } from "../../../support/nodes.js";
import { connect, hashedCode, officialClient } from "../../../support/official.js";

async function stage() {
  const parts = await reach("direct");
  const boss = await officialClient(parts.node.owner);
  const register = (did, keys, signer, { create = false, client = boss, ...fields } = {}) => {
    const document = didDocument(did, keys);
    return client.unaryCall("RegisterDIDDocument", {
      create,
      did_update: { document, ...fields },
      update_signature: signText(signer, document),
    });
  };
  return { ...parts, boss, register, resolve: (did, fields) => boss.unaryCall("ResolveDID", { did, ...fields }) };
}

test("a document changes only by its present key's signature, keeps its history, and cannot be rolled back", async () => {
  const moveClock = movableClock();
  const { register, resolve, volt } = await stage();
  const [did, first, second] = [`did:volt:${randomUUID()}`, generateSigningKey(), generateSigningKey()];
  await expect(register(did, [first], second, { create: true })).rejects.toThrow("must be signed by");
  const { did_document: created } = await register(did, [first], first, { create: true, description: "camera" });
  await expect(register(did, [second], second, { create: true })).rejects.toThrow("has a document");
  await expect(register(did, [second], second)).rejects.toThrow("must be signed by");
  moveClock(5000);
  await register(did, [first, second], first);
  await expect(register(did, [first], first)).rejects.toThrow("registered before");

  expect(await resolve(did)).toMatchObject({
    did_document: didDocument(did, [first, second]),
    description: "camera",
    origin_volt: volt.id,
  });
  for (const which of [{ version: 1 }, { at_timestamp: created.timestamp }])
    expect((await resolve(did, which)).did_document).toBe(created.document);
  await expect(resolve(did, { at_timestamp: 1 })).rejects.toMatchObject({ code: 5 });
  for (const taken of [volt.id, deriveDid(second)])
    await expect(register(taken, [first], first, { create: taken !== volt.id })).rejects.toThrow("must be signed by");
});

test("a joined identity's keys and its document follow each other", async () => {
  const { register, resolve, volt } = await stage();
  const client = await officialClient(
    { client_name: "own", credential: { challenge_code: hashedCode(code) }, volt },
    { ownDID: true },
  );
  const [did, oldKey] = [client.credential.identityId, createPrivateKey(client.config.credential.key)];
  const { did_document, update_signature } = await resolve(did);
  expect(verifyText(createPublicKey(oldKey), did_document, update_signature)).toBe(true);

  const [second, third] = [generateSigningKey(), generateSigningKey()];
  await register(did, [second], oldKey, { client });
  await refused(canRead(clientFor(client.config), did), "Unauthenticated");
  const renewed = clientFor(
    (await join({ volt, credential: { key: privateKeyPem(second), identity_did: did } })).config,
  );
  await renewed.service(VoltAPI).saveIdentity({
    identity: { resource: { id: did }, alias: [{ publicKey: publicKeyPem(third) }] },
    purgeAliases: true,
  });
  expect((await resolve(did)).did_document).toBe(didDocument(did, [third]));
  await expect(register(did, [second, oldKey], second)).rejects.toThrow("must be signed by");
});

test("the registry is searched, followed and pruned, and is closed to guests until it is enabled", async () => {
  const { register, resolve, boss, owner, guest } = await stage();
  const visitor = await officialClient((await guest()).config);
  const events = await connect(boss, { subscribe_did_registry_updates: true });
  const [key, origin] = [generateSigningKey(), `did:volt:${randomUUID()}`];
  const [a, b, c] = ["a", "b", "c"].map((digit) => `did:volt:fffffff${digit}-0000-4000-8000-000000000000`);
  const search = async (request, client = boss) =>
    (await client.unaryCall("SearchDIDRegistry", request)).did_document.map(({ did }) => did);
  await expect(register(a, [key], key, { create: true, client: visitor })).rejects.toThrow("enable_did_registry");
  await expect(search({}, visitor)).rejects.toThrow("enable_did_registry");
  await setParameters(owner, { enableDidRegistry: true });
  for (const did of [a, b, c])
    await register(did, [key], key, {
      create: true,
      client: visitor,
      description: `sensor ${did[16]}`,
      origin_volt: did === a ? "" : origin,
    });

  expect(await search({ did_filter: "fffffff", page_size: 2, page_number: 2 }, visitor)).toEqual([c]);
  expect([await search({ description_filter: "or b" }), await search({ origin_filter: origin })]).toEqual([
    [b],
    [b, c],
  ]);
  await expect(visitor.unaryCall("DeleteDID", { did: a })).rejects.toThrow("volt:delete-did");
  await boss.unaryCall("DeleteDID", { did: a });
  await boss.unaryCall("DeleteDID", { origin_volt: origin });
  expect(await search({ did_filter: "did:volt:fffffff" })).toEqual([]);
  await expect(resolve(a)).rejects.toMatchObject({ code: 5 });
  const other = generateSigningKey();
  await expect(register(b, [other], other, { create: true })).rejects.toThrow("must be signed by");

  const steps = (updates) => updates.map(({ operation, did }) => `${operation} ${did[16]}`);
  await expect
    .poll(() => steps(events.map(({ did_registry_update }) => did_registry_update.update)))
    .toEqual(["add a", "add b", "add c", "delete a"]);
  expect(steps((await boss.unaryCall("GetDIDRegistryUpdates", { since_id: 3 })).update)).toEqual(["add a", "delete a"]);
});

test("a key that a document lists only for assertions signs credentials while it is listed, and never speaks for the DID", async () => {
  const { owner, boss, register } = await stage();
  const [key, assertion] = [generateSigningKey(), generateSigningKey()];
  const did = deriveDid(key);
  const publish = (document, create) =>
    boss.unaryCall("RegisterDIDDocument", {
      create,
      did_update: { document },
      update_signature: signText(key, document),
    });
  await publish(didDocument(did, [key], assertion), true);
  const signer = async (data) => sign(null, Buffer.from(data), assertion).toString("base64url");
  const vc = {
    "@context": ["https://www.w3.org/2018/credentials/v1"],
    type: ["VerifiableCredential"],
    credentialSubject: { a: 1 },
  };
  const bob = await guestOf(owner.config.volt);
  const jwt = await createVerifiableCredentialJwt({ sub: bob.identityId, vc }, { did, alg: "EdDSA", signer });
  const wire = await createWire(owner);
  const subject = { case: "credentialLookup", value: `$[?@.issuer == '${did}']` };
  await owner
    .service(VoltAPI)
    .saveAccess({ access: { resourceId: wire, subject, access: "read", decision: PolicyDecision.PERMIT } });
  await join({
    ...bob.config,
    credential: { ...bob.config.credential, vc: [{ proof: { type: "JwtProof2020", jwt } }] },
  });
  expect(await canRead(bob, wire)).toBe(true);
  await expect(register(did, [assertion], assertion)).rejects.toThrow("must be signed by");
  await publish(didDocument(did, [key], generateSigningKey()), false);
  expect(await canRead(bob, wire)).toBe(false);
});

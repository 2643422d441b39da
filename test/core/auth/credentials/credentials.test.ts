import { createPrivateKey, sign } from "node:crypto";
import { readFileSync } from "node:fs";
import { signVerifiableCredential } from "@tdxvolt/volt-utility";
import bs58 from "bs58";
import { createVerifiableCredentialJwt, createVerifiablePresentationJwt, verifyCredential } from "did-jwt-vc";
import { expect, test } from "vitest";
import { deriveDid } from "../../../../src/base/crypto/did.js";
import { generateSigningKey, privateKeyPem, publicKeyPem, rawPublicKey } from "../../../../src/base/crypto/keys.js";
import { AdminAPI, join, PolicyDecision, SsiAPI, VoltAPI } from "../../../../src/client/index.js";
import { all, canRead, create, createWire, refused } from "../../../support/calls.js";
import { clientFor, movableClock, reach } from "../../../support/nodes.js";
import { officialClient } from "../../../support/official.js";

const staffLookup = JSON.stringify([
  "$.type[?@ == 'Staff']",
  "$[?match(@.credentialSubject.email, '.*@corp[.]example')]",
]);
const signerOf = (did, key) => ({
  did,
  alg: "EdDSA",
  signer: async (data) => sign(null, Buffer.from(data), key).toString("base64url"),
});
const unsigned = (issuer, id, fields) => ({
  "@context": ["https://www.w3.org/2018/credentials/v1"],
  type: ["VerifiableCredential", "Staff"],
  issuer,
  issuanceDate: new Date().toISOString(),
  credentialSubject: { id, email: "bob@corp.example" },
  ...fields,
});

async function stage(settings) {
  const parts = await reach("direct", settings);
  const { owner } = parts;
  const [bob, wire] = [await parts.guest("bob"), await createWire(owner)];
  const allow = (value, resourceId = wire, access = "read") =>
    owner.service(VoltAPI).saveAccess({
      access: { resourceId, subject: { case: "credentialLookup", value }, access, decision: PolicyDecision.PERMIT },
    });
  await allow(staffLookup);
  const issue = (id, { client = owner, jwt, expires, ...fields } = {}) => {
    const verifiableCredential = {
      type: ["Staff"],
      subjectJson: JSON.stringify({ id, email: "bob@corp.example" }),
      ...fields,
    };
    return client.service(SsiAPI).saveCredential({ verifiableCredential, jwt, expires });
  };
  /** Whether presenting just this lets the holder read the wire. */
  async function opens(credential, holder = bob) {
    const vc = [typeof credential === "string" ? JSON.parse(credential) : credential];
    await join({ ...holder.config, credential: { ...holder.config.credential, vc } });
    return canRead(holder, wire);
  }
  return { ...parts, bob, wire, allow, issue, opens };
}

test.for([false, true])(
  "a credential (JWT: %s) that the official client presents grants until it is revoked",
  async (jwt) => {
    const { owner, bob, wire, issue } = await stage();
    const { id, json } = await issue(bob.identityId, { jwt });
    expect(await canRead(bob, wire)).toBe(false);
    const { cert: _, ...credential } = bob.config.credential;
    const client = await officialClient({ ...bob.config, credential: { ...credential, vc: [JSON.parse(json)] } });
    const [session] = (await client.GetSessions({})).session;
    expect(session.credential[1]).toMatchObject({
      vc_issuer_id: owner.nodeId,
      vc_type: "VerifiableCredential,Staff",
      private_key: "",
    });
    const parse = async () =>
      (await client.unaryCall("ParseCredential", { verifiable_presentation: { credential: [json] } }))
        .verifiable_credential[0];
    expect(await parse()).toMatchObject({ status: "verified", id: `urn:uuid:${id}`, issuer_id: owner.nodeId });

    const subscription = await bob.wires.subscribe(wire);
    await refused(
      bob.service(SsiAPI).saveCredential({ verifiableCredential: { id, status: "revoked" } }),
      "PermissionDenied",
    );
    await owner.service(VoltAPI).deleteResource({ resourceId: id });
    await owner.service(SsiAPI).saveCredential({ verifiableCredential: { id, status: "revoked" } });
    await refused(all(subscription), "PermissionDenied");
    expect((await parse()).status).toBe("revoked");
  },
);

test("a JWT that the node issues verifies elsewhere, from the node's DID document", async () => {
  const { owner, bob, issue } = await stage();
  const { jwt } = JSON.parse((await issue(bob.identityId, { jwt: true })).json).proof;
  const resolve = async (did) => ({
    didDocument: JSON.parse((await owner.service(SsiAPI).resolveDID({ did })).didDocument),
    didResolutionMetadata: {},
  });
  const { verifiableCredential } = await verifyCredential(jwt, { resolve }, { proofPurpose: "assertionMethod" });
  expect(verifiableCredential.credentialSubject).toEqual({ id: bob.identityId, email: "bob@corp.example" });
});

test("a credential that cannot be checked, or is not the holder's, grants nothing", async () => {
  const { bob, guest, issue, opens, owner } = await stage();
  const [good, jwt] = await Promise.all(
    [false, true].map(async (jwt) => JSON.parse((await issue(bob.identityId, { jwt })).json)),
  );
  const [carol, stranger] = [await guest(), privateKeyPem(generateSigningKey())];
  const ownerSigns = (fields) =>
    signVerifiableCredential(owner.config.credential.key, unsigned(owner.identityId, bob.identityId, fields));
  const forCarol = { credentialSubject: { ...good.credentialSubject, id: carol.identityId } };
  for (const credential of [good, jwt, { ...good, ...forCarol }, { ...jwt, ...forCarol }])
    expect(await opens(credential, carol)).toBe(false);
  for (const credential of [
    { ...good, proof: undefined },
    { ...good, proof: { ...good.proof, type: "RsaSignature2018" } },
    (await issue(bob.identityId, { status: "pending" })).json,
    (await issue(bob.identityId, { type: ["Visitor"] })).json,
    (await issue(bob.identityId, { client: bob, issuerId: bob.identityId })).json,
    signVerifiableCredential(stranger, unsigned(owner.nodeId, bob.identityId)),
    signVerifiableCredential(stranger, unsigned("did:web:corp.example", bob.identityId)),
    ownerSigns({ expirationDate: "2001-01-01T00:00:00Z" }),
    ownerSigns({ expirationDate: "whenever" }),
    ownerSigns({ issuanceDate: "2999-01-01T00:00:00Z" }),
    ownerSigns({ credentialStatus: { id: "https://corp.example/status" } }),
  ]) {
    expect(await opens(credential), JSON.stringify(credential)).toBe(false);
  }
  // Signed by the official utility, as the rule's author.
  expect(await opens(ownerSigns({}))).toBe(true);
});

test("another issuer counts once the lookup names it, and while its key does", async () => {
  const { bob, guest, allow, opens, wire, owner } = await stage();
  const [hr, key] = [await guest(), generateSigningKey()];
  const didKey = `did:key:z${bs58.encode([0xed, 0x01, ...rawPublicKey(key)])}`;
  const byKey = {
    proof: { jwt: await createVerifiableCredentialJwt(unsigned(didKey, bob.identityId), signerOf(didKey, key)) },
  };
  const byHr = signVerifiableCredential(hr.config.credential.key, unsigned({ id: hr.identityId }, bob.identityId));
  expect([await opens(byKey), await opens(byHr)]).toEqual([false, false]);
  await allow(`$[?@.issuer == '${didKey}' || @.issuer == '${hr.identityId}']`);
  expect([await opens(byKey), await opens(byHr)]).toEqual([true, true]);

  const alias = [{ publicKey: publicKeyPem(generateSigningKey()) }];
  await owner
    .service(VoltAPI)
    .saveIdentity({ identity: { resource: { id: hr.identityId }, alias }, purgeAliases: true });
  expect(await canRead(bob, wire)).toBe(false);
});

test("a credential lapses in a session that holds it", async () => {
  const moveClock = movableClock();
  const { bob, issue, opens, wire } = await stage({ limits: { recheckMs: 20 } });
  expect(await opens((await issue(bob.identityId, { expires: BigInt(Date.now() + 3_600_000) })).json)).toBe(true);
  const subscription = await bob.wires.subscribe(wire);
  moveClock(3_600_000);
  await refused(all(subscription), "PermissionDenied");
});

test("a rule can let the holders of a credential join, and a policy can ask for one", async () => {
  const { owner, bob, volt, allow, issue } = await stage();
  const key = generateSigningKey();
  const config = {
    volt,
    credential: { key: privateKeyPem(key), vc: [JSON.parse((await issue(deriveDid(key))).json)] },
  };
  expect((await join(config)).approved).toBe(false);
  await allow(staffLookup, owner.nodeId, "volt:authenticate");
  const newcomer = clientFor((await join(config)).config);

  const folder = await create(owner, "handbook");
  const [policy] = readFileSync("docs/access.md", "utf8").match(/@id\("staff-handbook"\).*?};/s);
  await owner
    .service(VoltAPI)
    .setPolicy({ customPolicy: policy.replace("NODE-DID", owner.nodeId).replace("FOLDER-ID", folder) });
  expect([await canRead(newcomer, folder), await canRead(bob, folder)]).toEqual([true, false]);
});

test("a presentation must be the caller's own", async () => {
  const { bob, issue, guest } = await stage();
  const { jwt } = JSON.parse((await issue(bob.identityId, { jwt: true })).json).proof;
  const vp = {
    vp: {
      "@context": ["https://www.w3.org/2018/credentials/v1"],
      type: ["VerifiablePresentation"],
      verifiableCredential: [jwt],
    },
  };
  const presentationBy = ({ identityId, config }, domain = bob.nodeId) =>
    createVerifiablePresentationJwt(vp, signerOf(identityId, createPrivateKey(config.credential.key)), { domain });
  const present = (client, presentation) => client.service(VoltAPI).createVerifiableCredentialSession({ presentation });
  const thief = await guest();
  expect((await present(bob, await presentationBy(bob))).sessionId).not.toBe(bob.config.credential.session_id);
  await refused(present(bob, await presentationBy(bob, "elsewhere")), "InvalidArgument", "meant for this node");
  await refused(present(thief, await presentationBy(bob)), "InvalidArgument", "session's key");
  await refused(present(thief, await presentationBy(thief)), "PermissionDenied", "subject is not the caller");
  const verifiablePresentation = [{ credential: [jwt], signature: "AAAA" }];
  await refused(
    bob
      .service(VoltAPI)
      .authenticate({ clientIdentifier: { case: "did", value: bob.identityId }, verifiablePresentation }),
    "InvalidArgument",
    "signature",
  );
});

test("issuing, signing later and importing keep to who may, and name what is wrong", async () => {
  const { owner, bob, issue, allow } = await stage();
  await refused(issue(bob.identityId, { client: bob }), "PermissionDenied", "volt:save-verifiable-credential");
  await refused(issue(bob.identityId, { client: bob, issuerId: owner.identityId }), "PermissionDenied", "issuer_id");
  await refused(issue("", { subjectJson: "[]" }), "InvalidArgument", "subject_json");
  const pending = await issue(bob.identityId, { status: "pending" });
  const signLater = () =>
    owner.service(SsiAPI).saveCredential({ verifiableCredential: { id: pending.id, status: "verified" } });
  const { json } = await signLater();
  await refused(signLater(), "InvalidArgument", "can only be revoked");

  const ssi = bob.service(SsiAPI);
  const { id } = await ssi.importCredential({ json, description: "mine" });
  expect(await bob.resources.get(id)).toMatchObject({ description: "mine", kind: ["volt:verifiable-credential"] });
  await refused(ssi.importCredential({ json: pending.json }), "InvalidArgument", "no proof");
  await refused(
    ssi.importCredential({ json: `${'{"a":'.repeat(2000)}1${"}".repeat(2000)}` }),
    "InvalidArgument",
    "must be a W3C credential",
  );
  await refused(
    ssi.parseCredential({ credential: { case: "url", value: "https://corp.example/vc" } }),
    "Unimplemented",
    "url",
  );
  for (const lookup of ["type", "[]", "$..a", "$[*,*][*,*]", "$[?@[?$.a]]", "$[?match(@.a, @.b)]", "$[?"])
    await refused(allow(lookup), "InvalidArgument", "credential_lookup");
});

test("neither a wrapped JWT, nor an identity token, nor being named in a lookup makes a credential", async () => {
  const { owner, bob, issue, allow, opens } = await stage();
  await allow(`$[?@.issuer == '${owner.nodeId}' || @.credentialSubject.id == '${bob.identityId}']`);
  const { id, json } = await issue(bob.identityId, { jwt: true });
  await owner.service(SsiAPI).saveCredential({ verifiableCredential: { id, status: "revoked" } });
  const { jwt } = JSON.parse(json).proof;
  const parts = [
    { alg: "EdDSA", cty: "JWT" },
    { iss: owner.nodeId, vc: {}, jwt },
  ].map((part) => Buffer.from(JSON.stringify(part)).toString("base64url"));
  const { token } = await bob.service(VoltAPI).getIdentityToken({});
  for (const text of [[...parts, jwt.split(".")[2]].join("."), token])
    expect(await opens({ proof: { jwt: text } })).toBe(false);
  expect(await opens((await issue(bob.identityId, { client: bob, issuerId: bob.identityId })).json)).toBe(false);
});

test("a one-time token brings no credentials along", async () => {
  const { bob, issue, volt, wire } = await stage();
  const key = generateSigningKey();
  const vc = [JSON.parse((await issue(deriveDid(key))).json)];
  const { token } = await bob.service(VoltAPI).getOneTimeToken({});
  const { config } = await join({ volt, credential: { key: privateKeyPem(key), vc } }, { exchangeToken: token });
  expect(await canRead(clientFor(config), wire)).toBe(false);
});

test("a revocation that races with signing leaves no good credential behind it", async () => {
  const { owner, bob, issue, opens } = await stage();
  const { id } = await issue(bob.identityId, { status: "pending" });
  const save = (status) => owner.service(SsiAPI).saveCredential({ verifiableCredential: { id, status } });
  const [signed, revoked] = await Promise.allSettled([save("verified"), save("revoked")]);
  if (revoked.status === "rejected") await save("revoked");
  expect(signed.status === "fulfilled" && (await opens(signed.value.json))).toBe(false);
});

test("a guest's lookups take no patterns, and do not reveal another's credentials", async () => {
  const { bob, guest, issue, opens } = await stage();
  await opens((await issue(bob.identityId)).json);
  const nosy = await guest();
  const rule = (value) => ({
    resourceId: nosy.identityId,
    subject: { case: "credentialLookup", value },
    access: "read",
    decision: PolicyDecision.PERMIT,
  });
  await refused(
    nosy.service(VoltAPI).saveAccess({ access: rule(staffLookup) }),
    "PermissionDenied",
    "match and search",
  );
  await nosy.service(VoltAPI).saveAccess({ access: rule("$.credentialSubject.email") });
  const { permitted } = await nosy
    .service(AdminAPI)
    .explainAccess({ subject: bob.identityId, resourceId: nosy.identityId, access: "read" });
  expect([permitted, await canRead(bob, nosy.identityId)]).toEqual([false, true]);
});

test("a JWT with an odd algorithm is refused, and the node issues nothing that it could not read back", async () => {
  const { owner, bob, issue } = await stage();
  const { jwt } = JSON.parse((await issue(bob.identityId, { jwt: true })).json).proof;
  const header = Buffer.from(JSON.stringify({ alg: { toString: 1, valueOf: 1 } })).toString("base64url");
  await refused(
    owner.service(SsiAPI).importCredential({ json: jwt.replace(/^[^.]+/, header) }),
    "InvalidArgument",
    "no proof",
  );
  const subjectJson = JSON.stringify({ id: bob.identityId, list: Array(250).fill(1) });
  for (const asJwt of [false, true])
    await refused(issue("", { subjectJson, jwt: asJwt }), "InvalidArgument", "256 values");
});

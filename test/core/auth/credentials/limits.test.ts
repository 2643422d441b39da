// Each limit that a credential states counts, wherever it is written, and the strictest wins.
import { sign } from "node:crypto";
import bs58 from "bs58";
import { expect, test } from "vitest";
import { generateSigningKey, rawPublicKey } from "../../../../src/base/crypto/keys.js";
import { privateKeyOf } from "../../../../src/client/config.js";
import { join, PolicyDecision, SsiAPI, VoltAPI } from "../../../../src/client/index.js";
import { signCredential } from "../../../../src/core/auth/credentials/formats.js";
import { canRead, create, refused } from "../../../support/calls.js";
import { movableClock, reach } from "../../../support/nodes.js";

const key = generateSigningKey();
const issuer = `did:key:z${bs58.encode(Buffer.concat([Buffer.from([0xed, 1]), rawPublicKey(key)]))}`;
const past = "2020-01-01T00:00:00Z";
const future = "2120-01-01T00:00:00Z";
const secondsAt = (date) => Date.parse(date) / 1000;
const part = (value) => Buffer.from(JSON.stringify(value)).toString("base64url");

function jwtOf(payload, signer = key) {
  const signed = `${part({ alg: "EdDSA", typ: "JWT" })}.${part(payload)}`;
  return `${signed}.${sign(null, Buffer.from(signed), signer).toString("base64url")}`;
}

const bodyFor = (id) => ({
  "@context": ["https://www.w3.org/2018/credentials/v1"],
  type: ["VerifiableCredential"],
  credentialSubject: { id, team: "red" },
});
const asJwt = (id, claims = {}, vc = {}) => jwtOf({ iss: issuer, sub: id, vc: { ...bodyFor(id), ...vc }, ...claims });

async function asJson(id, fields = {}, proof = {}) {
  const signed = JSON.parse(await signCredential({ ...bodyFor(id), issuer, ...fields }, key, `${issuer}#key`, false));
  return JSON.stringify({ ...signed, proof: { ...signed.proof, ...proof } });
}

test("a credential is good only if each of its limits is met, in each place where one can stand", async () => {
  const { owner } = await reach("direct");
  const id = owner.identityId;
  const places = {
    "a JWT": (fields) => asJwt(id, fields),
    "a JWT's vc": (fields) => asJwt(id, {}, fields),
    "a JWT's vc, beside wider claims": (fields) => asJwt(id, { nbf: secondsAt(past), exp: secondsAt(future) }, fields),
    "a JWT, beside a wider vc": (fields) => asJwt(id, fields, { validFrom: past, validUntil: future }),
    "a JWT with wider dates": (fields) => asJwt(id, { issuanceDate: past, expirationDate: future, ...fields }),
    "the JSON around a JWT": (fields) => JSON.stringify({ ...fields, proof: { jwt: asJwt(id) } }),
    JSON: (fields) => asJson(id, fields),
    "JSON with wider dates": (fields) => asJson(id, { validFrom: past, validUntil: future, ...fields }),
    "a proof": (fields) => asJson(id, {}, fields),
  };
  const limits = [
    [{ validUntil: future, aud: ["other", owner.nodeId] }, ""],
    ...["expirationDate", "validUntil", "expires"].map((name) => [{ [name]: past }, "expired"]),
    ...["issuanceDate", "validFrom"].map((name) => [{ [name]: future }, "not valid yet"]),
    [{ exp: secondsAt(past) }, "expired"],
    [{ exp: 0 }, "expired"],
    [{ nbf: secondsAt(future) }, "not valid yet"],
    [{ exp: null }, "cannot be read"],
    [{ validUntil: "2120-02-30T00:00:00Z" }, "cannot be read"],
    [{ validUntil: "until 3000" }, "cannot be read"],
    [{ aud: "did:example:other" }, "another verifier"],
    [{ credentialStatus: { type: "StatusList2021Entry" } }, "credentialStatus"],
    [{ termsOfUse: [{ type: "IssuerPolicy" }] }, "termsOfUse"],
    [{ status: { status_list: { idx: 0 } } }, "status"],
    [{ cnf: { kid: "another key" } }, "cnf"],
  ];
  const problemOf = async (text) => {
    const credential = { case: "verifiablePresentation", value: { credential: [await text] } };
    return (await owner.service(SsiAPI).parseCredential({ credential })).verifiableCredential[0].problem;
  };
  const wrong = [];
  for (const [place, make] of Object.entries(places)) {
    for (const [fields, words] of limits) {
      const problem = await problemOf(make(fields));
      if (words ? !problem.includes(words) : problem) wrong.push(`${JSON.stringify(fields)} in ${place}: ${problem}`);
    }
  }
  expect(wrong).toEqual([]);
  expect(await problemOf(asJwt(id, { sub: "did:example:other" }))).toContain("two subjects");
  expect(await problemOf(asJwt(id, {}, { issuer: "did:example:other" }))).toContain("two issuers");
});

test("a right that rests on a credential ends at the date inside its JWT", async () => {
  const moveClock = movableClock();
  const { owner, guest } = await reach("direct");
  const bob = await guest("bob");
  const resourceId = await create(owner, "file");
  const subject = { case: "credentialLookup", value: `$[?@.issuer == '${issuer}']` };
  await owner
    .service(VoltAPI)
    .saveAccess({ access: { resourceId, subject, access: "read", decision: PolicyDecision.PERMIT } });
  const expirationDate = new Date(Date.now() + 3_600_000).toISOString();
  const vc = [{ proof: { jwt: asJwt(bob.identityId, { exp: secondsAt(future) }, { expirationDate }) } }];
  await join({ ...bob.config, credential: { ...bob.config.credential, vc } });
  expect(await canRead(bob, resourceId)).toBe(true);
  moveClock(3_600_000);
  expect(await canRead(bob, resourceId)).toBe(false);
});

test("a presentation's own limits count too", async () => {
  const { guest } = await reach("direct");
  const bob = await guest("bob");
  const vp = { verifiableCredential: [asJwt(bob.identityId)] };
  const present = (presentation) => bob.service(VoltAPI).createVerifiableCredentialSession({ presentation });
  const signed = (claims) => jwtOf({ vp, ...claims }, privateKeyOf(bob.config));
  await present(signed({}));
  await refused(present(signed({ nbf: secondsAt(future) })), "InvalidArgument", "not valid yet");
  await refused(present(JSON.stringify({ ...vp, validUntil: past })), "InvalidArgument", "expired");
});

test("a long number in a JWT keeps its digits, as text", async () => {
  const { owner } = await reach("direct");
  const payload = JSON.stringify({ iss: issuer, vc: bodyFor(owner.identityId) }).replace(
    '"red"',
    "1798171681123456789",
  );
  const signed = `${part({ alg: "EdDSA" })}.${Buffer.from(payload).toString("base64url")}`;
  const jwt = `${signed}.${sign(null, Buffer.from(signed), key).toString("base64url")}`;
  const credential = { case: "verifiablePresentation", value: { credential: [jwt] } };
  const [parsed] = (await owner.service(SsiAPI).parseCredential({ credential })).verifiableCredential;
  expect([parsed.status, JSON.parse(parsed.subjectJson).team]).toEqual(["verified", "1798171681123456789"]);
});

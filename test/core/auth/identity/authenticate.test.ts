import { createPublicKey, randomUUID } from "node:crypto";
import { expect, test } from "vitest";
import { challengeAnswer } from "../../../../src/base/crypto/challenge.js";
import { deriveDid } from "../../../../src/base/crypto/did.js";
import {
  generateSigningKey,
  privateKeyPem,
  publicKeyPem,
  signText,
  verifyText,
} from "../../../../src/base/crypto/keys.js";
import { signToken } from "../../../../src/base/crypto/token.js";
import { join, PolicyDecision, VoltAPI } from "../../../../src/client/index.js";
import { refused } from "../../../support/calls.js";
import { clientFor, code, newNode } from "../../../support/nodes.js";
import { hashedCode } from "../../../support/official.js";
import { rawClient } from "../../../support/raw.js";

function authenticate({ volt }, key, request = {}) {
  const api = rawClient(volt, { token: signToken(key, { aud: volt.id }, Date.now()) }).service(VoltAPI);
  return api.authenticate({ clientIdentifier: { case: "didPublicKey", value: publicKeyPem(key) }, ...request });
}

function byDocument(id, key, signer = key) {
  const value = JSON.stringify({ id, verificationMethod: [{ publicKeyPem: publicKeyPem(key) }] });
  return {
    clientIdentifier: { case: "didDocument", value },
    didDocumentSignature: signText(signer, value),
    challenge: code,
  };
}

test.for([
  ["the code", () => code],
  ["its hash", () => hashedCode(code)],
  ["a signature of the code", (key) => signText(key, code)],
  ["a signature of its hash", (key) => signText(key, hashedCode(code))],
])("%s approves a session", async ([, answer]) => {
  const key = generateSigningKey();
  const response = await authenticate(await newNode(), key, { challenge: answer(key) });
  expect(response).toMatchObject({
    decision: PolicyDecision.PERMIT,
    identityDid: deriveDid(key),
    cert: expect.stringContaining("CERTIFICATE"),
  });
});

test("without the code a session waits, stays the same, and has no home until it is approved", async () => {
  const node = await newNode();
  const [key, owner] = [generateSigningKey(), clientFor(node.owner)];
  const first = await authenticate(node, key);
  expect(first).toMatchObject({ decision: PolicyDecision.PROMPT, cert: "" });
  const someoneElsesAnswer = signText(generateSigningKey(), code);
  expect(await authenticate(node, key, { challenge: someoneElsesAnswer })).toEqual(first);
  await refused(owner.resources.get(first.identityDid), "NotFound");

  const approved = await authenticate(node, key, { challenge: code, clientName: "late" });
  expect(approved).toMatchObject({ decision: PolicyDecision.PERMIT, sessionId: first.sessionId });
  expect((await owner.resources.get("/late")).id).toBe(first.identityDid);
});

test("a node with no code approves nobody", async () => {
  const node = await newNode({ challengeCode: undefined });
  for (const challenge of ["", "undefined", hashedCode("")]) {
    expect((await authenticate(node, generateSigningKey(), { challenge })).decision).toBe(PolicyDecision.PROMPT);
  }
});

test("nobody gets a session for a key or a DID that is not theirs", async () => {
  const node = await newNode();
  const [alice, mallory] = [generateSigningKey(), generateSigningKey()];
  const chosenDid = `did:volt:${randomUUID()}`;
  await authenticate(node, alice, byDocument(chosenDid, alice));

  for (const [form, value] of [
    ["publicKey", publicKeyPem(alice)],
    ["didPublicKey", publicKeyPem(alice)],
    ["did", chosenDid],
    ["did", node.owner.credential.identity_did],
  ]) {
    await refused(
      authenticate(node, mallory, { clientIdentifier: { case: form, value }, challenge: code }),
      "Unauthenticated",
    );
  }
  for (const did of [chosenDid, node.volt.id, node.owner.credential.identity_did, deriveDid(generateSigningKey())]) {
    await refused(authenticate(node, mallory, byDocument(did, mallory)), "PermissionDenied", "belongs to another key");
  }
  await refused(
    authenticate(node, mallory, byDocument(chosenDid, alice, mallory)),
    "InvalidArgument",
    "did_document_signature",
  );
});

test("bad requests are refused by field", async () => {
  const [node, key] = [await newNode(), generateSigningKey()];
  for (const [request, text] of [
    [{ clientIdentifier: { case: undefined } }, "is required"],
    [
      { clientIdentifier: { case: "publicKey", value: privateKeyPem(key) } },
      "public_key must be an Ed25519 public key",
    ],
    [{ clientIdentifier: { case: "didDocument", value: "{" } }, "did_document must be JSON"],
    [{ host: "*.example" }, "host must be"],
    [{ clientName: "a\0b" }, "client_name"],
  ]) {
    await refused(authenticate(node, key, request), "InvalidArgument", text);
  }
});

test("pending sessions are limited and expire, and the code still works meanwhile", async () => {
  let aheadMs = 0;
  const { volt } = await newNode({
    limits: { maxPendingSessions: 2, pendingSessionLifeMs: 30_000 },
    now: () => Date.now() + aheadMs,
  });
  await Promise.all([join({ volt }), join({ volt })]);
  await refused(join({ volt }), "ResourceExhausted", "maxPendingSessions");
  expect((await join({ volt }, { code })).approved).toBe(true);
  aheadMs = 30_000;
  expect((await join({ volt })).approved).toBe(false);
});

test("guessing the code is slowed", async () => {
  const frozenMs = Date.now();
  const { volt } = await newNode({ limits: { maxWrongCodesPerMinute: 3 }, now: () => frozenMs });
  for (const guess of ["a", "b", "c"]) expect((await join({ volt }, { code: guess })).approved).toBe(false);
  await refused(join({ volt }, { code }), "ResourceExhausted", "maxWrongCodesPerMinute");
});

test("a key for which one signature fits every message is refused", async () => {
  const { volt } = await newNode();
  const neutral = `01${"00".repeat(31)}`;
  const signature = Buffer.from(neutral.padEnd(128, "0"), "hex").toString("base64url");
  const token = signToken(generateSigningKey(), { aud: volt.id }, Date.now()).replace(/[^.]+$/, signature);
  for (const point of [
    neutral,
    "00".repeat(32),
    `ec${"ff".repeat(30)}7f`,
    `ee${"ff".repeat(30)}7f`,
    `01${"00".repeat(30)}80`,
  ]) {
    const key = createPublicKey({
      format: "jwk",
      key: { kty: "OKP", crv: "Ed25519", x: Buffer.from(point, "hex").toString("base64url") },
    });
    const request = { clientIdentifier: { case: "didPublicKey", value: publicKeyPem(key) }, challenge: signature };
    await refused(
      rawClient(volt, { token }).service(VoltAPI).authenticate(request),
      "InvalidArgument",
      "did_public_key",
    );
  }
});

test("a client never signs a code as it is, and can answer with an official configuration's hash of it", async () => {
  const [key, tokenText] = [generateSigningKey(), "header.claims"];
  expect(verifyText(key, tokenText, challengeAnswer(tokenText, key))).toBe(false);
  const { volt } = await newNode();
  expect((await join({ volt, credential: { challenge_code: hashedCode(code) } })).approved).toBe(true);
});

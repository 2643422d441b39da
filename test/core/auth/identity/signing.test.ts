import { createPublicKey, verify } from "node:crypto";
import { expect, test } from "vitest";
import { parseToken } from "../../../../src/base/crypto/token.js";
import { SsiAPI, VoltAPI } from "../../../../src/client/index.js";
import { refused, share } from "../../../support/calls.js";
import { reach } from "../../../support/nodes.js";
import { rawClient, tokenFor } from "../../../support/raw.js";

test("nothing that the node signs on request is signed by its key, or opens a session", async () => {
  const { owner, node, relay } = await reach("relayed");
  const [api, nodeKey] = [owner.service(VoltAPI), createPublicKey(node.volt.public_key)];
  const tokens = [];
  for (const aud of [node.volt.id, relay.volt.id]) {
    const message = tokenFor(node.owner, { aud }).replace(/\.[^.]+$/, "");
    for (const identityDid of ["", node.volt.id]) {
      const { payload, publicKey } = await api.signVerify({ message, identityDid });
      expect(verify(null, Buffer.from(message), publicKey, payload.value)).toBe(true);
      tokens.push(`${message}.${Buffer.from(payload.value).toString("base64url")}`);
    }
    tokens.push((await api.getIdentityToken({ audience: aud })).token);
  }
  const subjectJson = JSON.stringify({ id: node.owner.credential.session_id });
  tokens.push(
    JSON.parse((await owner.service(SsiAPI).saveCredential({ verifiableCredential: { subjectJson }, jwt: true })).json)
      .proof.jwt,
  );

  for (const token of tokens) {
    expect(parseToken(token).signedBy(nodeKey)).toBe(false);
    await refused(rawClient(node.volt, { token }).service(VoltAPI).getResources({}), "Unauthenticated");
    const attach = await rawClient(relay.volt, { token }).service(VoltAPI).connect();
    attach.post({ payload: { case: "hello", value: { relayId: node.volt.id, relayCaPem: node.volt.ca_pem } } });
    await refused(attach.read(), "Unauthenticated");
  }
});

test("signing as another identity needs volt:sign on it, and signing as the node makes no credential", async () => {
  const { owner, guest } = await reach("direct");
  const [alice, bob] = [await guest(), await guest()];
  const sign = (client, identityDid, message = "m") => client.service(VoltAPI).signVerify({ message, identityDid });
  await share(alice, alice.identityId, bob, "write");
  for (const did of [alice.identityId, bob.nodeId]) await refused(sign(bob, did), "PermissionDenied", "volt:sign");
  await share(alice, alice.identityId, bob, "sign");
  expect(await sign(bob, alice.identityId)).toEqual(await sign(alice, ""));

  const unsigned = { credentialSubject: {}, issuer: owner.nodeId };
  const { payload } = await sign(owner, owner.nodeId, JSON.stringify(unsigned, null, 2));
  const proof = { type: "Ed25519Signature2018", jws: `h..${Buffer.from(payload.value).toString("base64url")}` };
  await refused(
    owner.service(SsiAPI).importCredential({ json: JSON.stringify({ ...unsigned, proof }) }),
    "InvalidArgument",
    "no proof",
  );
});

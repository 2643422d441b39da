import { createPrivateKey, X509Certificate } from "node:crypto";
import { once } from "node:events";
import { createServer } from "node:tls";
import { expect, onTestFinished, test } from "vitest";
import { generateSigningKey, privateKeyPem, publicKeyDer, publicKeyPem } from "../../../../src/base/crypto/keys.js";
import { VoltAPI } from "../../../../src/client/index.js";
import { generateTunnelKey } from "../../../../src/rpc/tunnel/cipher.js";
import { refused } from "../../../support/calls.js";
import { clientFor, guestOf, newNode } from "../../../support/nodes.js";
import { rawClient, tokenFor } from "../../../support/raw.js";

const hourMs = 3_600_000;
const ask = (node, shown) => rawClient(node.volt, shown).service(VoltAPI).getResources({});
const part = (value) => Buffer.from(JSON.stringify(value)).toString("base64url");
const withHeader = (token, header, signature = "") => [part(header), token.split(".")[1], signature].join(".");
const withKey = (config, key) => ({ ...config, credential: { ...config.credential, key } });

test.for([
  ["expired", (owner) => tokenFor(owner, {}, Date.now() - hourMs), /expired at 2.*clock says 2/],
  ["from the future", (owner) => tokenFor(owner, {}, Date.now() + hourMs), /not valid until 2.*clock says 2/],
  ["endless", (owner) => tokenFor(owner, { exp: undefined }), "no exp claim"],
  ["good for centuries", (owner) => tokenFor(owner, { exp: 1e11 }), "maxTokenLifeMs"],
  ["unsigned", (owner) => withHeader(tokenFor(owner), { alg: "none" }), "EdDSA"],
  ["without its signature", (owner) => withHeader(tokenFor(owner), { alg: "EdDSA", typ: "JWT" }), "not signed"],
  ["of another algorithm", (owner) => withHeader(tokenFor(owner), { alg: "HS256" }, "AAAA"), "EdDSA"],
  ["signed by another key", (owner) => tokenFor(withKey(owner, privateKeyPem(generateSigningKey()))), "not signed"],
  ["for another audience", (owner) => tokenFor(owner, { aud: "did:volt:other" }), 'is for "did:volt:other"'],
  ["for no audience", (owner) => tokenFor(owner, { aud: undefined }), "no audience"],
  [
    "made for a tunnel",
    (owner) => tokenFor(owner, { k: publicKeyDer(generateTunnelKey()).toString("base64") }),
    "tunnel",
  ],
  ["for no session", (owner) => tokenFor(owner, { sub: undefined }), "no sub claim"],
  ["with a text for a date", (owner) => tokenFor(owner, { exp: "never" }), "malformed"],
  ["not a JWT", () => "hello", "not a JWT"],
])("a bearer token that is %s is refused, and not echoed", async ([, make, text]) => {
  const node = await newNode();
  await ask(node, { token: tokenFor(node.owner) });
  const token = make(node.owner);
  const { message } = await refused(ask(node, { token }), "Unauthenticated", text);
  expect(message).not.toContain(token);
});

test("a client whose clock is 30 s off is served", async () => {
  const node = await newNode();
  for (const offMs of [-30_000, 30_000]) {
    expect((await ask(node, { token: tokenFor(node.owner, {}, Date.now() + offMs) })).resource).toHaveLength(2);
  }
});

test("a token that was good is refused once it has expired", async () => {
  let aheadMs = 0;
  const node = await newNode({ now: () => Date.now() + aheadMs });
  const token = tokenFor(node.owner);
  await ask(node, { token });
  aheadMs = hourMs;
  await refused(ask(node, { token }), "Unauthenticated", "expired");
});

test("a certificate identifies its session, unless it is expired, foreign or for a deleted session", async () => {
  let aheadMs = 0;
  const [node, other] = [await newNode({ now: () => Date.now() + aheadMs }), await newNode()];
  const guest = await guestOf(node.volt);
  expect((await ask(node, guest.config.credential)).resource.map(({ name }) => name)).toEqual(["guest"]);

  await refused(ask(node, other.owner.credential), "Unauthenticated", "certificate was refused");
  await clientFor(node.owner).service(VoltAPI).deleteResource({ resourceId: guest.identityId });
  await refused(ask(node, guest.config.credential), "Unauthenticated", "session invalid");
  aheadMs = 366 * 24 * hourMs;
  await refused(ask(node, node.owner.credential), "Unauthenticated", "expired");
});

test("a node that first starts in 1970 serves with the same key once its clock is set", async () => {
  let now = () => 1000;
  const node = await newNode({ now: () => now() });
  const client = clientFor(node.owner);
  await refused(client.resources.get(""), "Unauthenticated", "clock says 1970");
  now = Date.now;
  expect((await client.resources.get("")).name).toBe("owner");
});

test("a guest's certificate cannot pass for the node's, whatever host it asked for", async () => {
  const node = await newNode();
  const guest = await guestOf(node.volt);
  const { key } = guest.config.credential;
  const clientIdentifier = { case: "didPublicKey", value: publicKeyPem(createPrivateKey(key)) };
  const { cert } = await guest.service(VoltAPI).authenticate({ clientIdentifier, host: "127.0.0.1" });
  expect(new X509Certificate(cert).subjectAltName).toBe("IP Address:127.0.0.1");

  const impostor = createServer({ key, cert, ALPNProtocols: ["h2"] });
  onTestFinished(() => impostor.close());
  await once(impostor.listen(0, "127.0.0.1"), "listening");
  const volt = { ...node.volt, address: `127.0.0.1:${impostor.address().port}` };
  await refused(
    clientFor({ ...node.owner, volt }).resources.get(""),
    "Unavailable",
    /is not did:volt.*certificate purpose/,
  );
});

// One behaviour for each RPC of the published reference, through the official client where it has the method.
import { createPrivateKey, createPublicKey, verify } from "node:crypto";
import { once } from "node:events";
import { existsSync, readFileSync } from "node:fs";
import { describe, expect, onTestFinished, test, vi } from "vitest";
import { fingerprintOf, generateSigningKey, privateKeyPem, publicKeyPem } from "../../src/base/crypto/keys.js";
import { parseToken } from "../../src/base/crypto/token.js";
import { SsiAPI, VoltAPI } from "../../src/client/index.js";
import { Dispatcher } from "../../src/rpc/dispatcher.js";
import { canRead } from "../support/calls.js";
import { discoverEcho, echoApi, hostEcho } from "../support/echo-service.js";
import { clientFor, code, reach, ways } from "../support/nodes.js";
import { connect, hashedCode, officialClient } from "../support/official.js";
import { need } from "../support/outside.js";
import { tokenFor } from "../support/raw.js";

const [PERMIT, DENY, PROMPT] = ["PERMIT", "DENY", "PROMPT"].map((word) => `POLICY_DECISION_${word}`);
const read = "volt:resource-read";
const names = (resources) => resources.map(({ name }) => name);

/** The owner has top/sub/leaf and an empty "other". The guest has nothing. */
async function stage(way) {
  const { node, volt } = await reach(way);
  const join = (credential, options) => officialClient({ client_name: "guest", credential, volt }, options);
  const [owner, guest] = [
    await officialClient({ ...node.owner, volt }),
    await join({ challenge_code: hashedCode(code) }),
  ];
  const ids = {};
  for (const [name, parent] of [["top"], ["sub", "top"], ["leaf", "sub"], ["other"]]) {
    const resource = { name, alias: [name], kind: [name === "leaf" ? "volt:file" : "volt:folder"] };
    ids[name] = (await owner.SaveResource({ create: true, create_in_parent_id: ids[parent], resource })).resource.id;
  }
  const did = guest.credential.identityId;
  return {
    ...{ node, volt, owner, guest, ids, did, join },
    below: async (name) => names((await owner.GetResourceDescendants({ resource_id: ids[name] })).descendant),
    guestReads: (name) => canRead(clientFor(guest.config), ids[name]),
    share: (name, fields) =>
      owner.SaveAccess({
        access: { resource_id: ids[name], identity_did: did, access: read, decision: PERMIT, ...fields },
      }),
  };
}

const behaviours = {
  async Authenticate({ owner, join }) {
    const credential = { key: privateKeyPem(generateSigningKey()) };
    await expect(join(credential)).rejects.toThrow("authentication failed");
    const [waiting] = (await owner.GetSessions({ status: "SESSION_STATUS_PENDING" })).session;
    await owner.SaveSession({ session: { ...waiting, status: "SESSION_STATUS_LIVE" } });
    expect((await join(credential)).credential.sessionId).toBe(waiting.id);
  },
  async CanAccessResource({ owner, guest, ids, did, share }) {
    await share("leaf");
    for (const subject of [{ token: tokenFor(guest.config) }, { cert: guest.credential.certificate }]) {
      const ask = (access) => owner.CanAccessResource({ ...subject, resource_id: "@leaf", access });
      expect(await ask(read)).toMatchObject({
        decision: PERMIT,
        identity_did: did,
        resource_id: ids.leaf,
        session_id: guest.credential.sessionId,
      });
      expect((await ask("volt:resource-write")).decision).toBe(DENY);
    }
    expect((await guest.CanAccessResource({ resource_id: "@top", access: read })).decision).toBe(DENY);
  },
  async CheckCompatibility({ guest }) {
    expect((await guest.CheckCompatibility({})).version.version_minor).toBe(20);
  },
  async Connect({ owner, guest, did, share }) {
    guest.config.pingInterval = 20;
    const events = await connect(guest, { subscribe_resource_events: true });
    await once(guest, "ping");
    expect((await owner.GetResource({ resource_id: did })).resource.online_status).toBe("ONLINE_STATUS_ONLINE");
    await share("leaf");
    for (const id of ["@top", "@leaf"]) await owner.SaveResource({ resource: { id, description: "new" } });
    await expect
      .poll(() => events.map(({ connect_resource }) => [connect_resource.event, connect_resource.resource.name]))
      .toEqual([["CONNECT_RESOURCE_EVENT_UPDATE", "leaf"]]);
  },
  async CopyResource({ owner, ids, below }) {
    await owner.CopyResource({
      resource_id: "@sub",
      to_resource_id: "@other",
      mode: "COPY_RESOURCE_MODE_COPY",
      recursive: true,
    });
    await owner.CopyResource({
      resource_id: "@leaf",
      from_resource_id: "@sub",
      to_resource_id: "@other",
      mode: "COPY_RESOURCE_MODE_LINK",
    });
    expect(await below("other")).toEqual(["leaf", "sub", "leaf"]);
    expect((await owner.GetResources({ name: ["leaf"], parent_id: [ids.other] })).resource[0].id).toBe(ids.leaf);
  },
  async CreateVerifiableCredentialSession({ owner, guest, ids, did }) {
    const { json } = await owner.unaryCall("SaveCredential", {
      verifiable_credential: { type: ["Staff"], subject_json: JSON.stringify({ id: did }) },
    });
    await owner.SaveAccess({
      access: { resource_id: ids.top, credential_lookup: `["$.type[?@ == 'Staff']"]`, access: read, decision: PERMIT },
    });
    const client = clientFor(guest.config);
    const presentation = JSON.stringify({ verifiableCredential: [JSON.parse(json)] });
    const { sessionId } = await client.service(VoltAPI).createVerifiableCredentialSession({ presentation });
    const holder = clientFor({ ...guest.config, credential: { ...guest.config.credential, session_id: sessionId } });
    expect([await canRead(holder, ids.top), await canRead(client, ids.top)]).toEqual([true, false]);
  },
  async DeleteAccess({ owner, share, guestReads }) {
    await Promise.all([share("top"), share("leaf")]);
    await owner.DeleteAccess({ id: (await owner.GetAccess({ resource_id: "@top" })).access[0].id });
    expect([await guestReads("top"), await guestReads("leaf")]).toEqual([false, true]);
    await owner.DeleteAccess({ resource_id: "@leaf" });
    expect(await guestReads("leaf")).toBe(false);
  },
  async DeleteResource({ owner, below }) {
    await owner.CopyResource({ resource_id: "@leaf", to_resource_id: "@other", mode: "COPY_RESOURCE_MODE_LINK" });
    await owner.DeleteResource({ resource_id: "@sub", recursive: true });
    expect([await below("top"), await below("other")]).toEqual([[], ["leaf"]]);
    await owner.DeleteResource({ resource_id: "@leaf", parent_id: "@other" });
    await expect(owner.GetResource({ resource_id: "@leaf" })).rejects.toMatchObject({ code: 5 });
  },
  async DiscoverServices({ owner, guest }) {
    await hostEcho(owner, { discoverable: "DISCOVERY_MODE_PUBLIC_GLOBAL" });
    expect((await discoverEcho(guest)).service_description.service_api).toEqual([echoApi]);
    expect((await guest.DiscoverServices({ service_api: ["other.*"] })).resource).toEqual([]);
  },
  async GetAccess({ owner, guest, did, ids, share }) {
    await share("top", { recursive: true });
    await share("leaf", { decision: DENY });
    const permit = {
      resource_id: ids.top,
      resource_name: "top",
      identity_did: did,
      identity_name: "guest",
      access: read,
      recursive: true,
    };
    expect((await guest.GetAccess({ decision: PERMIT })).access).toMatchObject([permit]);
    expect((await owner.GetAccess({ identity_did: did })).access).toHaveLength(2);
    expect((await owner.GetAccess({ access: "volt:resource-write" })).access).toEqual([]);
  },
  async GetIdentities({ owner, guest }) {
    const found = async (client, request) =>
      names((await client.GetIdentities(request)).identity.map(({ resource }) => resource)).sort();
    expect([await found(owner, {}), await found(guest, {}), await found(owner, { name: "g*" })]).toEqual([
      ["guest", "owner"],
      ["guest"],
      ["guest"],
    ]);
    expect(await found(owner, { alias: { public_key: guest.credential.publicKey } })).toEqual(["guest"]);
  },
  async GetIdentity({ owner, guest, did }) {
    const fingerprint = fingerprintOf(createPublicKey(guest.credential.publicKey));
    const { identity } = await owner.GetIdentity({ fingerprint });
    expect(identity).toMatchObject({
      resource: { id: did },
      alias: [{ alias: fingerprint, alias_type: "volt:public-key", private_key: "" }],
    });
    await expect(guest.GetIdentity({ identity_did: owner.credential.identityId })).rejects.toMatchObject({ code: 7 });
  },
  async GetIdentityToken({ guest, did, volt }) {
    const client = clientFor(guest.config);
    const { token } = await client.service(VoltAPI).getIdentityToken({ ttl: 30, audience: "app" });
    const document = JSON.parse((await client.service(SsiAPI).resolveDID({ did: volt.id })).didDocument);
    const { publicKeyPem } = document.verificationMethod.find(({ id }) => document.assertionMethod.includes(id));
    const { claims, signedBy } = parseToken(token);
    expect([claims.sub, claims.aud, claims.exp - claims.iat, signedBy(createPublicKey(publicKeyPem))]).toEqual([
      did,
      "app",
      30,
      true,
    ]);
  },
  async GetOneTimeToken({ guest, join, did }) {
    const { token } = await guest.GetOneTimeToken({ ttl: 60, context: "phone" });
    const phone = await join({}, { exchangeToken: token });
    expect((await phone.GetSessions({ id: phone.credential.sessionId })).session).toMatchObject([
      { identity_did: did, origin: "phone" },
    ]);
    await expect(join({}, { exchangeToken: token })).rejects.toThrow("unknown, used or expired");
  },
  async GetParameters({ owner, volt }) {
    expect((await owner.GetParameters({})).parameters).toMatchObject({
      id: volt.id,
      ca_pem: volt.ca_pem,
      catch_all_auth_decision: PROMPT,
    });
  },
  async GetPolicy({ owner, guest, share, did }) {
    await share("top");
    expect(JSON.parse((await owner.GetPolicy({})).policy)).toMatchObject({
      rules: [{ identity_did: did }],
      custom_policies: {},
    });
    await expect(guest.GetPolicy({})).rejects.toThrow("volt:get-policy");
  },
  async GetResource({ owner, ids }) {
    expect((await owner.GetResource({ resource_id: "@leaf" })).resource).toMatchObject({ id: ids.leaf, version: "1" });
  },
  async GetResources({ owner }) {
    expect(
      names(
        (
          await owner.GetResources({
            kind: ["volt:f*r"],
            name: ["*t*"],
            owner: [owner.credential.identityId],
            alias: ["*"],
          })
        ).resource,
      ).sort(),
    ).toEqual(["other", "top"]);
  },
  async GetResourceAncestors({ owner, guest, share, ids }) {
    const above = async (client, request) =>
      names((await client.GetResourceAncestors({ resource_id: "@leaf", ...request })).ancestor);
    expect(await above(owner, { depth: 3, include_resource_id: true })).toEqual(["leaf", "sub", "top", "owner"]);
    expect([await above(owner, { ancestor_id: ids.top }), await above(owner, { ancestor_kind: "*identity" })]).toEqual([
      ["top"],
      ["owner"],
    ]);
    await share("sub", { recursive: true });
    expect(await above(guest, {})).toEqual(["sub"]);
  },
  async GetResourceDescendants({ owner }) {
    const found = async (request) =>
      names((await owner.GetResourceDescendants({ resource_id: "@top", ...request })).descendant);
    expect([await found({ parent_id: "@sub" }), await found({ descendant_id: "@leaf" })]).toEqual([["leaf"], ["leaf"]]);
    expect([await found({ descendant_id: "@other" }), await found({ descendant_id: "@leaf", depth: 1 })]).toEqual([
      [],
      [],
    ]);
  },
  async GetSessions({ owner, guest }) {
    const found = async (client, request) =>
      (await client.GetSessions(request)).session.map(({ identity_name }) => identity_name);
    expect([await found(owner, {}), await found(guest, {}), await found(owner, { identity_name: "g*" })]).toEqual([
      ["owner", "guest"],
      ["guest"],
      ["guest"],
    ]);
    expect(await found(guest, { id: owner.credential.sessionId })).toEqual([]);
  },
  async Invoke({ node, guest }) {
    await hostEcho(await officialClient(node.owner), { discoverable: "DISCOVERY_MODE_PUBLIC_GLOBAL" });
    expect(await guest.unaryCall("Echo", { text: "hello" }, await discoverEcho(guest))).toEqual({ text: "HELLO" });
  },
  async MoveResource({ owner, below }) {
    await owner.MoveResource({ resource_id: "@sub", from_resource_id: "@top", to_resource_id: "@other" });
    expect([await below("top"), await below("other")]).toEqual([[], ["sub", "leaf"]]);
    await expect(owner.MoveResource({ resource_id: "@other", to_resource_id: "@leaf" })).rejects.toThrow("cycle");
  },
  async RequestAccess({ guest, guestReads, share }) {
    const ask = () => guest.RequestAccess({ resource_id: "@leaf", access: "VOLT_ACCESS_READ" });
    expect([await ask(), await ask()]).toMatchObject([
      { decision: PROMPT, request_count: 1 },
      { decision: PROMPT, request_count: 2 },
    ]);
    expect(await guestReads("leaf")).toBe(false);
    await share("leaf");
    expect(await guest.RequestAccessBlocking("@leaf")).toBe(true);
  },
  async SaveAccess({ share, guestReads }) {
    await share("top", { recursive: true });
    expect([await guestReads("leaf"), await guestReads("other")]).toEqual([true, false]);
  },
  async SaveIdentity({ owner, join }) {
    const key = generateSigningKey();
    const alias = [
      { public_key: publicKeyPem(key), alias_type: "tdx:public-key", authenticate: PERMIT },
      { alias_type: "volt:email", alias: "a@b.example" },
    ];
    const { identity } = await owner.SaveIdentity({ create: true, identity: { resource: { name: "sensor" }, alias } });
    expect((await join({ key: privateKeyPem(key) })).credential.identityId).toBe(identity.resource.id);
    expect((await owner.GetSessions({ identity_email_id: "A@b.example" })).session).toMatchObject([
      { identity_name: "sensor" },
    ]);
    expect((await owner.SaveIdentity({ identity })).identity.alias).toEqual(identity.alias);
  },
  async SaveParameters({ owner, join }) {
    const { parameters } = await owner.GetParameters({});
    const changed = { ...parameters, name: "renamed", catch_all_auth_decision: PERMIT };
    expect((await owner.SaveParameters({ parameters: changed })).parameters).toEqual(changed);
    expect((await join({})).credential.isBound).toBe(true);
  },
  async SaveResource({ owner }) {
    const { resource } = await owner.GetResource({ resource_id: "@leaf" });
    expect((await owner.SaveResource({ resource: { ...resource, name: "new" } })).resource).toMatchObject({
      name: "new",
      version: "2",
    });
    await expect(owner.SaveResource({ resource })).rejects.toThrow("resource.version");
  },
  async SaveSession({ owner, guest, join }) {
    await owner.SaveSession({ session: { id: guest.credential.sessionId, status: "SESSION_STATUS_REVOKED" } });
    await expect(guest.GetSessions({})).rejects.toThrow(/session invalid$/);
    await expect(join({ key: guest.config.credential.key, challenge_code: hashedCode(code) })).rejects.toThrow(
      "authentication failed",
    );
  },
  async SetAccessRequestDecision({ owner, guest, guestReads }) {
    for (const resource_id of ["@leaf", "@other"]) await guest.RequestAccess({ resource_id, access: read });
    for (const { id, resource_name } of (await owner.GetAccess({ decision: PROMPT })).access) {
      await expect(guest.SetAccessRequestDecision({ id, decision: PERMIT })).rejects.toMatchObject({ code: 7 });
      await owner.SetAccessRequestDecision({ id, decision: resource_name === "leaf" ? PERMIT : DENY });
    }
    expect([await guestReads("leaf"), await guest.RequestAccessBlocking("@other")]).toEqual([true, false]);
  },
  async SetPolicy({ owner, ids, guestReads }) {
    const custom_policy = `permit(principal, action in Action::"read", resource in Resource::"${ids.sub}");`;
    await owner.SetPolicy({ custom_policy });
    expect([await guestReads("leaf"), await guestReads("top")]).toEqual([true, false]);
    expect((await owner.GetPolicy({ custom_policy: true })).policy).toBe(custom_policy);
  },
  async SetServiceStatus({ guest }) {
    const { resource } = await hostEcho(guest);
    expect(resource).toMatchObject({
      online_status: "ONLINE_STATUS_ONLINE",
      service_description: { host_connection_id: guest.connection.connectionId },
    });
    await guest.SetServiceStatus({ service: { ...resource, online_status: "ONLINE_STATUS_OFFLINE" } });
    expect(await discoverEcho(guest)).toBeUndefined();
  },
  async Shutdown({ owner, guest, node }) {
    await expect(guest.Shutdown({})).rejects.toThrow("volt:shutdown");
    await owner.Shutdown({});
    await node.closed;
  },
  async SignVerify({ owner, guest, did }) {
    const { digest_encoded } = await guest.SignVerify({ message: "hello", encode: true });
    await owner.SignVerify({ verify: true, message: "hello", digest_encoded, identity_did: did });
    await expect(guest.SignVerify({ verify: true, message: "hullo", digest_encoded })).rejects.toThrow(
      "not a signature",
    );
    await expect(guest.SignVerify({ message: "hello", identity_did: owner.credential.identityId })).rejects.toThrow(
      "volt:sign",
    );
    expect(
      verify(
        null,
        Buffer.from("hello"),
        createPrivateKey(guest.config.credential.key),
        Buffer.from(digest_encoded, "base64"),
      ),
    ).toBe(false);
  },
};

test("each RPC of the reference has a behaviour here", (context) => {
  const path = "../shared/reference/volt-api.txt";
  need(context, existsSync(path), path);
  const listed = [...readFileSync(path, "utf8").matchAll(/^(\w+)\(\)\s*$/gm)].map(([, name]) => name);
  expect(listed.length).toBeGreaterThan(30);
  expect(listed.filter((name) => !(name in behaviours))).toEqual([]);
});

describe.each(ways)("%s", (way) => {
  test.for(Object.keys(behaviours))("%s", async (name) => {
    const parts = await stage(way);
    const served = vi.spyOn(Dispatcher.prototype, "serve");
    onTestFinished(() => served.mockRestore());
    await behaviours[name](parts);
    expect(expect.getState().assertionCalls, "the behaviour must assert something").toBeGreaterThan(0);
    expect(served.mock.calls.map(([path]) => path)).toContain(`/tdx.volt_api.volt.v1.VoltAPI/${name}`);
  });
});

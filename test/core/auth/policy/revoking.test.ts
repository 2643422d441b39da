// Revoking someone also ends the work that the node does for them, or towards them, in the background.

import { createServer } from "node:http";
import { expect, test } from "vitest";
import { AccountAPI, AdminAPI, join, LoginAPI, MessageAPI, SecretAPI, VoltAPI } from "../../../../src/client/index.js";
import { all, refused, setParameters, setSession, share } from "../../../support/calls.js";
import { connectionOf, connectSites, newSite } from "../../../support/documents.js";
import { clientFor, code, guestOf, movableClock, newNode, through } from "../../../support/nodes.js";
import { addRelay, attachedNode, logged, quickRedial, statusOf, tcpServer } from "../../../support/relays.js";
import { infoOf, numbersOf, produce, storedWire } from "../../../support/wires.js";

const bar = (owner, identityDid, barred = true) => owner.service(AccountAPI).barLogins({ identityDid, barred });

/** One job of each kind from `source` to `target`. Each `send` adds a number, and `received` gives what has arrived. */
async function everyJob(source, target, maker = source.owner) {
  const contact = { voltJson: JSON.stringify(target.node.volt), challengeCode: code };
  const wireId = await storedWire(source.owner);
  const { resourceId } = await source.owner.secrets.put("shop/db", "0");
  const distribute = () => maker.service(SecretAPI).createDistribution({ resourceId, ...contact });
  await distribute();
  await maker.service(MessageAPI).createWireForward({ wireId, targetName: "copy", ...contact });
  const connectionId = await connectSites({ ...source, owner: maker }, target);
  const secretThere = async () => (await target.owner.secrets.list("/"))[0].resourceId;
  return {
    distribute,
    async send(number) {
      await source.owner.secrets.put("shop/db", String(number));
      await produce(source.owner, wireId, [number]);
      await source.doc.set("$.m.number", number);
    },
    received: async () => [
      Number(Buffer.from(await target.owner.secrets.get(await secretThere())).toString()),
      (await numbersOf(target.owner, { wireId: source.node.volt.id, name: "copy" })).at(-1),
      await target.doc.get("$.m.number"),
    ],
    errors: async () => [
      (await source.owner.service(SecretAPI).listDistributions({})).distributions[0].lastError,
      (await infoOf(source.owner, wireId)).forwards[0].lastError,
      (await connectionOf(source.owner, connectionId)).lastError,
    ],
  };
}

async function stage(makerOf = async (source) => source.owner) {
  const source = await newSite({ limits: quickRedial });
  const target = await newSite({ name: "edge" });
  const maker = await makerOf(source);
  const jobs = await everyJob(source, target, maker);
  await jobs.send(1);
  await expect.poll(jobs.received).toEqual([1, 1, 1]);
  async function expectStopped(why) {
    await jobs.send(2);
    await expect.poll(jobs.errors).toEqual(Array(3).fill(expect.stringContaining(why)));
    expect(await jobs.received()).toEqual([1, 1, 1]);
  }
  return { source, target, maker, jobs, expectStopped, targetId: target.node.volt.id };
}

/** Has the target join the source with its own key, as it does to use it as a relay, and gives that session's id. */
async function joinBack({ source, target, targetId }) {
  await setParameters(source.owner, { hasRelay: true });
  await addRelay(target.owner, source.node.volt, { challenge: code });
  const sessionsOf = async () => (await source.owner.service(VoltAPI).getSessions({ identityDid: targetId })).session;
  await expect.poll(sessionsOf).toHaveLength(1);
  return { credential: { session_id: (await sessionsOf())[0].id } };
}

test("nothing is sent to a node that was revoked by its DID, also after a restart, until it is reinstated", async () => {
  const { source, jobs, expectStopped, targetId } = await stage();
  await bar(source.owner, targetId);
  await expectStopped("has been revoked");
  await refused(jobs.distribute(), "FailedPrecondition", "voltmesh reinstate");
  const listed = (await source.owner.service(AdminAPI).listJobs({})).jobs;
  expect(listed.map(({ kind, nodeId, refusal }) => [kind, nodeId, refusal !== ""]).sort()).toEqual([
    ["secret distribution", targetId, true],
    ["synapse connection", targetId, true],
    ["wire forward", targetId, true],
  ]);
  await source.stop();
  await source.resume();
  await expectStopped("has been revoked");
  await bar(source.owner, targetId, false);
  await expect.poll(jobs.received).toEqual([2, 2, 2]);
  await refused(bar(source.owner, "did:volt:00000000-0000-4000-8000-000000000000"), "NotFound");
});

test("nothing is sent to a node whose session was revoked, and deleting its identity does not undo that", async () => {
  const staged = await stage();
  const { source, expectStopped, targetId } = staged;
  await setSession(source.owner, await joinBack(staged), "REVOKED");
  await expectStopped("has been revoked");
  await source.owner.service(VoltAPI).deleteResource({ resourceId: targetId, recursive: true });
  await source.stop();
  await source.resume();
  await expectStopped("has been revoked");
});

test("what one of the owner's devices set up stops when that device is revoked", async () => {
  const { source, maker, expectStopped } = await stage(async ({ owner, node }) => {
    const { token: exchangeToken } = await owner.service(VoltAPI).getOneTimeToken({});
    return clientFor((await join({ volt: node.volt }, { exchangeToken })).config);
  });
  await setSession(source.owner, maker, "REVOKED");
  await expectStopped("may no longer");
});

test("an open relay does not take a revoked node back as a stranger", async () => {
  const relay = await newNode({ relay: "closed" });
  const node = await attachedNode([{ ...relay.volt, challenge_code: code }]);
  const boss = clientFor(relay.owner);
  await setParameters(boss, { relayOpen: true });
  const [{ id }] = (await boss.service(VoltAPI).getSessions({ identityDid: node.volt.id })).session;
  await setSession(boss, { credential: { session_id: id } }, "REVOKED");
  await expect.poll(() => logged(node, "has been revoked")).toBe(1);
  expect((await statusOf(relay)).nodes).toEqual([]);
});

test("a revoked relay gets no site and no registry, and still carries the calls that it cannot read", async () => {
  const relay = await newNode({ relay: "closed" });
  await setParameters(clientFor(relay.owner), { enableHttpForwarding: true });
  const contact = { ...relay.volt, challenge_code: code };
  const node = await attachedNode([contact], { limits: { registrySyncMs: 20 } });
  const owner = clientFor({ ...node.owner, volt: through(contact, node.volt) });
  await share(clientFor(relay.owner), relay.volt.id, { identityId: node.volt.id }, "api-call", {
    extra: "volt:save-http-forwarder",
  });
  const address = await tcpServer(
    undefined,
    createServer((_, response) => response.end("private")),
  );
  const { url } = await owner.service(VoltAPI).publishFolder({ address, pathPrefix: "/shop" });
  expect(await (await fetch(url)).text()).toBe("private");
  await bar(owner, relay.volt.id);
  expect((await fetch(url)).status).toBe(502);
  await addRelay(owner, relay.volt, { "sync-did-registry": true });
  await expect.poll(() => logged(node, "has been revoked")).toBe(1);
});

test("members go on using a relay whose code has changed, and leave no refusal in its audit log", async () => {
  const relay = await newNode({ relay: "closed", limits: { maxWrongCodesPerMinute: 2 } });
  const contact = { ...relay.volt, challenge_code: code };
  const node = await attachedNode([contact]);
  const { config } = await guestOf(through(contact, node.volt));
  const boss = clientFor(relay.owner);
  await setParameters(boss, { authenticateChallenge: "another code" });
  for (let run = 0; run < 5; run++) await clientFor(config).resources.get("");
  await node.close();
  await attachedNode([contact], { dataDir: node.dataDir });
  expect(await all(boss.service(AdminAPI).readAudit({ event: "refusal" }))).toEqual([]);

  // Guesses from the same address are still counted, and do not shut the members out.
  const guess = () => join({ volt: relay.volt }, { code: "guess" });
  await guess();
  await guess();
  await refused(guess(), "ResourceExhausted", "too many wrong challenge codes");
  await clientFor(config).resources.get("");
});

test("what a token's child set up stops when the token is revoked, and stays stopped when both are forgotten", async () => {
  const moveClock = movableClock();
  const tokenFrom = async (client) => {
    const { token, lease } = await client.service(LoginAPI).createToken({ ttlSeconds: 60 });
    return clientFor({
      volt: client.config.volt,
      credential: { key: client.config.credential.key, token, session_id: lease.sessionId },
    });
  };
  const made = {};
  const { source, maker, expectStopped } = await stage(async ({ owner }) => {
    made.token = await tokenFrom(owner);
    return tokenFrom(made.token);
  });
  await maker.service(LoginAPI).logout({});
  await setSession(source.owner, made.token, "REVOKED");
  await expectStopped("may no longer");
  moveClock(120_000);
  await tokenFrom(source.owner);
  await source.stop();
  await source.resume();
  await expectStopped("may no longer");
});

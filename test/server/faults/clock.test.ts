import { randomBytes } from "node:crypto";
import { expect, onTestFinished, test, vi } from "vitest";
import { AdminAPI, join, LoginAPI, SyncAPI, WebAPI } from "../../../src/client/index.js";
import { all, createFile, createSynapse, drain, refused } from "../../support/calls.js";
import { resumably, startUpload } from "../../support/files.js";
import { bySecretId, newRole, strangerTo, withToken } from "../../support/logins.js";
import { clientFor, newNode } from "../../support/nodes.js";
import { messagesOf, numbersOf, produce, storedWire } from "../../support/wires.js";

const minuteMs = 60_000;
const dayMs = 24 * 60 * minuteMs;
const yearMs = 365 * dayMs;
const month = { maxAgeSeconds: (30 * dayMs) / 1000 };

/** The machine's clock, which the node and its clients share, beside the true time. */
function machineClock() {
  const { now } = Date;
  const { uptime } = process;
  let passedMs = 0;
  let errorMs = 0;
  const trueMs = () => now() + passedMs;
  const spies = [
    vi.spyOn(Date, "now").mockImplementation(() => trueMs() + errorMs),
    vi.spyOn(process, "uptime").mockImplementation(() => uptime() + passedMs / 1000),
  ];
  onTestFinished(() => spies.map((spy) => spy.mockRestore()));
  return {
    pass(ms) {
      passedMs += ms;
    },
    setError(ms) {
      errorMs = ms;
    },
    resetTo1970() {
      errorMs = 10 * minuteMs - trueMs();
    },
    expectTrue: (time) => expect(Math.abs(Number(time) - trueMs())).toBeLessThan(2 * minuteMs),
  };
}

async function started(settings) {
  const node = await newNode(settings);
  return { node, owner: clientFor(node.owner) };
}

async function restarted({ node }, meanwhile = () => {}) {
  await node.close();
  meanwhile();
  return started({ dataDir: node.dataDir });
}

test.for([yearMs, -yearMs])("a step of %i ms and back removes no message, and misdates nothing", async (stepMs) => {
  const clock = machineClock();
  const { owner } = await started();
  const wire = await storedWire(owner, month);
  const synapse = await createSynapse(owner);
  await owner.documents.set(synapse, "doc", "$.m.key", 1);
  await produce(owner, wire, [1]);
  clock.setError(stepMs);
  await produce(owner, wire, [2]);
  expect(await numbersOf(owner, wire)).toEqual([1, 2]);
  const address = { databaseId: synapse, documentId: "doc" };
  await owner.service(SyncAPI).createSyncDocumentVersion(address);
  await owner.service(AdminAPI).createInvitation({});
  clock.setError(0);
  await produce(owner, wire, [3]);

  const messages = await messagesOf(owner, wire);
  expect(messages).toHaveLength(3);
  for (const { time } of [...messages, ...(await all(owner.service(AdminAPI).readAudit({})))]) clock.expectTrue(time);
  clock.expectTrue((await owner.service(SyncAPI).listSyncDocumentVersions(address)).versions[0].timestamp);
  clock.pass(31 * dayMs);
  expect(await numbersOf(owner, wire)).toEqual([]);
});

test("a step that lasts is believed for dates, and makes no message older, also after a restart", async () => {
  const clock = machineClock();
  clock.setError(-60 * dayMs);
  let site = await started();
  const wire = await storedWire(site.owner, month);
  await produce(site.owner, wire, [1]);
  clock.setError(0);
  await produce(site.owner, wire, [2]);
  clock.pass(10 * dayMs);
  await produce(site.owner, wire, [3]);
  clock.expectTrue((await messagesOf(site.owner, wire)).at(-1).time);
  site = await restarted(site);
  expect(await numbersOf(site.owner, wire)).toEqual([1, 2, 3]);
  clock.pass(21 * dayMs);
  expect(await numbersOf(site.owner, wire)).toEqual([3]);
});

test.for(["first", "later"])(
  "a node whose %s start is in 1970 keeps its messages when it learns the time",
  async (which) => {
    const clock = machineClock();
    if (which === "first") clock.resetTo1970();
    let site = await started();
    const wire = await storedWire(site.owner, month);
    await produce(site.owner, wire, [1]);
    site = await restarted(site, () => {
      clock.pass(90 * dayMs);
      clock.resetTo1970();
    });
    await produce(site.owner, wire, [2]);
    clock.setError(0);
    await produce(site.owner, wire, [3]);
    const messages = await messagesOf(site.owner, wire);
    expect(messages).toHaveLength(3);
    clock.expectTrue(messages[2].time);
    site = await restarted(site);
    expect(await numbersOf(site.owner, wire)).toEqual([1, 2, 3]);
    clock.pass(31 * dayMs);
    expect(await numbersOf(site.owner, wire)).toEqual([]);
  },
);

test("a step does not make a broken upload count as abandoned", async () => {
  const clock = machineClock();
  const { owner } = await started();
  const content = randomBytes(600_000);
  async function breakOff(resourceId) {
    const { send, stream, first } = await startUpload(owner, { resourceId, ...resumably(content) });
    await send(content.subarray(0, 1000));
    stream.end();
    await refused(drain(stream), "DataLoss", "ended after");
    return first.offset;
  }
  const kept = await createFile(owner, "kept", "");
  const other = await createFile(owner, "other", "");
  await breakOff(kept);
  clock.setError(yearMs);
  // The end of each upload looks for abandoned ones.
  await breakOff(other);
  await breakOff(other);
  clock.setError(0);
  expect(await breakOff(kept)).toBe(1000n);
});

/** Each makes something that gives access for an hour, and returns the way to use it at a node. */
const grants = {
  async token(owner) {
    const made = await owner.service(LoginAPI).createToken({ ttlSeconds: 3600, maxTtlSeconds: 3600 });
    return ({ volt }) => withToken(volt, made).resources.get("");
  },
  async invitation(owner) {
    const { code } = await owner.service(AdminAPI).createInvitation({ ttlSeconds: 3600 });
    return ({ volt }) => join({ client_name: "guest", volt }, { exchangeToken: code });
  },
  async "secret id"(owner) {
    const role = await newRole(owner);
    const secretId = await role.secretId({ ttlSeconds: 3600, uses: 10 });
    return ({ volt }) => strangerTo(volt).login(bySecretId(role, secretId));
  },
  async link(owner) {
    const resourceId = await createFile(owner, "file", "text");
    const { path } = await owner.service(WebAPI).createLink({ resourceId, ttlSeconds: 3600 });
    return async ({ volt }) => {
      const answer = await fetch(volt.http_address + path);
      if (!answer.ok) throw new Error(await answer.text());
    };
  },
};

const cases = Object.keys(grants);
const ended = /expired/;

test.for(cases)("the %s that has ended does not come back with a step back", async (kind) => {
  const clock = machineClock();
  const { node, owner } = await started();
  const use = await grants[kind](owner);
  clock.pass(dayMs);
  clock.setError(-dayMs);
  await expect(use(node)).rejects.toThrow(ended);
  // By now the step is believed.
  clock.pass(10 * minuteMs);
  await expect(use(node)).rejects.toThrow(ended);
  await (await grants.token(owner))(node);
});

test.for(cases)("the %s that was made during a step ahead does not last for that step", async (kind) => {
  const clock = machineClock();
  const { node, owner } = await started();
  clock.setError(20 * dayMs);
  const use = await grants[kind](owner);
  clock.setError(0);
  clock.pass(dayMs);
  await expect(use(node)).rejects.toThrow(ended);
});

test.for(cases)("after a start in 1970, the %s from before works only once the time is known", async (kind) => {
  const clock = machineClock();
  const first = await started();
  const use = await grants[kind](first.owner);
  const { node } = await restarted(first, clock.resetTo1970);
  await expect(use(node)).rejects.toThrow(ended);
  clock.setError(0);
  await use(node);
});

test.for(cases)("the %s that is made in 1970 works, and ends when the time is learnt", async (kind) => {
  const clock = machineClock();
  clock.resetTo1970();
  const { node, owner } = await started();
  const use = await grants[kind](owner);
  if (kind !== "invitation") await use(node);
  clock.setError(0);
  await expect(use(node)).rejects.toThrow(ended);
});

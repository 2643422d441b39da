import { randomBytes } from "node:crypto";
import { expect, test } from "vitest";
import { AdminAPI, VoltAPI } from "../../src/client/index.js";
import { createSynapse, MiB, refused, setParameters } from "../support/calls.js";
import { usageOf } from "../support/files.js";
import { reach } from "../support/nodes.js";

const text = (bytes) => randomBytes(bytes / 2).toString("hex");

async function withQuota(maxBytes) {
  const { owner, guest } = await reach("direct");
  await setParameters(owner, { fileQuota: [{ maxBytes: BigInt(maxBytes) }] });
  const bob = await guest();
  const used = async (client = bob) => Number((await usageOf(client)).usedBytes);
  const isCounted = async () => expect((await owner.service(AdminAPI).checkStorage({})).faults).toEqual([]);
  return { owner, bob, used, isCounted };
}

test("documents count against the quota of their synapse's owner, through compactions, copies and a new owner", async () => {
  const { owner, bob, used, isCounted } = await withQuota(3 * MiB);
  const synapse = await createSynapse(bob);
  // These add up to more than the quota, and each replaces the last.
  for (let count = 0; count < 40; count++) await bob.documents.set(synapse, "a", "$.m.v", text(100_000));
  await bob.documents.set(synapse, "b", "$.m.v", text(1.5 * MiB));
  const before = await used();
  expect(before).toBeGreaterThan(1.5 * MiB);
  await refused(owner.documents.set(synapse, "c", "$.m.v", text(1.5 * MiB)), "ResourceExhausted", "file_quota");
  const copy = (client) =>
    client.service(VoltAPI).copyResource({ resourceId: synapse, toResourceId: client.identityId });
  await refused(copy(bob), "ResourceExhausted", "file_quota");
  expect([await used(), await bob.documents.get(synapse, "c", "$.m.v")]).toEqual([before, undefined]);
  await copy(owner);
  await isCounted();
  await owner.service(VoltAPI).saveResource({ resource: { id: synapse, owner: owner.identityId } });
  expect([await used(), await used(owner)]).toEqual([0, 2 * before]);
  await owner.service(VoltAPI).deleteResource({ resourceId: synapse });
  expect(await used(owner)).toBe(before);
  await isCounted();
});

test("each kept version of a secret counts, until it is deleted", async () => {
  const { bob, used, isCounted } = await withQuota(25_000);
  for (const name of ["a", "a"]) await bob.secrets.put(name, text(10_000));
  expect(await used()).toBeGreaterThan(20_000);
  await refused(bob.secrets.put("b", text(10_000)), "ResourceExhausted", "file_quota");
  await isCounted();
  await bob.service(VoltAPI).deleteResource({ resourceId: await bob.resources.idOf("a") });
  expect(await used()).toBe(0);
});

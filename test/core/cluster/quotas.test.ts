import { expect, test } from "vitest";
import { FolderAPI, VoltAPI } from "../../../src/client/index.js";
import { refused, setParameters } from "../../support/calls.js";
import { clientFor, guestOf } from "../../support/nodes.js";
import { membersOn, only, sharedCluster } from "../../support/pools.js";

const cluster = sharedCluster();

test("an identity's secrets count against its quota, whichever member takes them", async (context) => {
  const [a, b] = await membersOn(await cluster(context), 2);
  await setParameters(a.api, { fileQuota: [{ identityDid: "", maxBytes: 25_000n }] });
  const [first, value] = [await guestOf(only(a)), "x".repeat(10_000)];
  await first.secrets.put("one", value);
  const second = clientFor({ ...first.config, volt: only(b) });
  await expect.poll(() => second.resources.idOf("one")).toBeTruthy();

  const puts = await Promise.allSettled([first.secrets.put("two", value), second.secrets.put("three", value)]);
  expect(puts.map(({ reason }) => reason?.message ?? "stored").sort()).toEqual([
    expect.stringContaining("file_quota is 25000"),
    "stored",
  ]);
  await refused(second.secrets.put("one", value), "ResourceExhausted", "file_quota");
  expect((await second.service(FolderAPI).getUsage({})).usedBytes).toBeGreaterThan(20_000n);
  await (await guestOf(only(a), "another")).secrets.put("own", value);
  await second.service(VoltAPI).deleteResource({ resourceId: await second.resources.idOf("one") });
  await first.secrets.put("four", value);
});

import { expect, test } from "vitest";
import { AdminAPI, join, openInvitation } from "../../../src/client/index.js";
import { restoreFolder } from "../../../src/server/index.js";
import { all, refused } from "../../support/calls.js";
import {
  asMember,
  cat,
  fleetNode,
  membershipOf,
  newFleet,
  put,
  restarted,
  secretIn,
  untilState,
} from "../../support/fleets.js";
import { copyOf } from "../../support/folders.js";
import { tempDir } from "../../support/nodes.js";

const savedAs = {
  async "a backup"(fleet) {
    const parts = await all(fleet.hq.client.service(AdminAPI).backUp({}));
    const dataDir = tempDir();
    await restoreFolder(
      dataDir,
      (async function* () {
        yield* parts.map(({ block }) => block);
      })(),
    );
    return dataDir;
  },
  async "a copy of its folder"(fleet) {
    await fleet.hq.close();
    const dataDir = copyOf(fleet.hq.dataDir);
    fleet.hq = await restarted(fleet.hq);
    return dataDir;
  },
};

test.for(Object.keys(savedAs))("a controller restored from %s pauses, and learns of retirements again", async (how) => {
  const fleet = await newFleet();
  const [good, stolen, alice] = [await fleet.device("gw1"), await fleet.device("gw2"), await fleet.person("alice")];
  await put(good.client, "a", "text");
  await fleet.hq.client.secrets.put("config/token", "old");
  await fleet.hq.api.saveFleetOrder({ kind: "push", path: "config", groups: ["*"] });
  await fleet.allow("ops", "gateways");
  const [there, oldKey] = [await alice.on("gw1"), await fleet.key()];
  const invitation = await openInvitation((await fleet.hq.api.createFleetInvitation({ groups: ["ops"] })).text);
  const useInvitation = () => join({ volt: invitation.volt }, { exchangeToken: invitation.code });
  for (const index of Array(12).keys()) await fleet.person(`temp${index}`, ["temps"]);
  await fleet.settled();
  const dataDir = await savedAs[how](fleet);
  await expect.poll(async () => (await fleet.members()).filter(({ online }) => online)).toHaveLength(2);

  // It never hears of its retirement, as a thief would arrange.
  await stolen.close();
  for (const member of ["gw2", "alice"]) await fleet.hq.api.retireFleetMember({ member });
  const newer = await fleet.device("gw3");
  await fleet.settled();
  const { number } = await membershipOf(good);
  for (const node of [good, newer]) await node.close();
  fleet.hq = await restarted(fleet.hq, { dataDir });
  // Its own number passes the devices' before any of them connects.
  const unused = (await fleet.members()).filter(({ name }) => name.startsWith("temp"));
  for (const { id } of unused) await fleet.hq.api.retireFleetMember({ member: id });
  if (how === "a backup") {
    expect((await fleet.status()).paused).toContain("restored from a backup");
    await fleet.hq.client.secrets.put("config/token", "new");
    const back = await restarted(stolen);
    await expect.poll(async () => (await fleet.member("gw2")).online).toBe(true);
    expect((await fleet.member("gw2")).behind.join()).toContain("the controller is paused");
    expect(await secretIn(back.client, "config/token")).toBe("old");
    await back.close();
  }

  const [device, unknown] = [await restarted(good), await restarted(newer)];
  await expect
    .poll(async () => (await fleet.status()).warnings)
    .toEqual([expect.stringContaining("needs a new key: gw3")]);
  expect((await fleet.status()).paused).toContain("fleet resume");
  expect([await fleet.member("gw2"), await fleet.member("alice")]).toMatchObject([
    { state: "retired" },
    { state: "retired" },
  ]);
  for (const attempt of [fleet.key, useInvitation, () => asMember(fleet.hq.owner).on("gw1")])
    await refused(attempt(), "Unavailable", "restored");
  fleet.hq = await restarted(fleet.hq);

  await fleet.hq.api.resumeFleet({});
  await refused(useInvitation(), "PermissionDenied", "revoked");
  await fleet.hq.client.secrets.put("config/token", "newest");
  await unknown.api.joinFleet({ key: await fleet.key() });
  await expect.poll(() => secretIn(unknown.client, "config/token")).toBe("newest");
  await fleet.settled();
  expect(await fleet.status()).toMatchObject({ paused: "", warnings: [] });
  expect((await membershipOf(device)).number).toBeGreaterThan(number);
  expect(await cat(there, "a")).toContain("session invalid");
  await untilState(await restarted(stolen), "retired");
  await untilState(await fleetNode({ name: "gw4", fleetKey: oldKey }), "refused");
});

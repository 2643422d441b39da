import { spawnSync } from "node:child_process";
import { expect, test } from "vitest";
import { ailments, deaths, linkFaults } from "../../scripts/soak/faults.js";
import { soak } from "../../scripts/soak/run.js";
import { need, needProgram } from "../support/outside.js";
import { seed } from "../support/seeds.js";

function run(context, options) {
  const canMount = spawnSync("unshare", ["--map-root-user", "--mount", "true"]).status === 0;
  need(context, canMount, "the right to mount a tmpfs in a new namespace");
  return soak({ seed: String(seed), killingMs: 0, steadyMs: 0, ...options });
}

const failed = ({ violations }) => Object.keys(violations).filter((name) => violations[name].length > 0);

test(`under each kind of fault, every promise holds, in the node and in its backup (seed ${seed})`, async (context) => {
  for (const program of ["mosquitto", "nats-server"]) needProgram(context, program);
  const { faults, acknowledged, violations } = await run(context, { encrypts: true });
  expect(Object.entries(violations).filter(([, found]) => found.length > 0)).toEqual([]);
  expect(Object.keys(faults).sort()).toEqual(Object.keys({ ...deaths, ...ailments, ...linkFaults }).sort());
  expect(acknowledged).toBeGreaterThan(20);
});

test("a node that acknowledges before its commit is caught", async (context) => {
  expect(failed(await run(context, { plant: "acknowledges before the commit" }))).toContain("resourcesKeepWrites");
});

test("a node that forgets changes is caught by each check that it breaks", async (context) => {
  const awaited = [
    "resourcesKeepWrites",
    "filesAreWholeAndCurrent",
    "revokedStaysRevoked",
    "wiresHaveEachMessageOnce",
    "batchesAreAtomic",
  ];
  expect(failed(await run(context, { plant: "forgets changes", awaited }))).toEqual(
    expect.arrayContaining([...awaited, "editsStay", "folderPassesCheck", "backupIsWhole"]),
  );
});

// Three folders change at random while their syncs, their links and the node fail.
import { existsSync, mkdirSync, readFileSync, renameSync, statSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { expect, test } from "vitest";
import { checkFolder } from "../../src/server/index.js";
import { picker } from "../support/documents.js";
import { tempDir } from "../support/nodes.js";
import { thorough } from "../support/outside.js";
import { serve } from "../support/processes.js";
import { seed } from "../support/seeds.js";
import { contentsOf, machine } from "../support/two-way.js";

const names = ["a", "b", "c.txt", "B"];
const idOf = (text) => text.slice(0, text.indexOf("\n"));

/** Makes random changes, and knows which contents were saved and have not been replaced or deleted by a user. */
function newUsers(random) {
  const [live, bin] = [new Set(), tempDir()];
  const pick = (list) => list[random(list.length)];
  const anyPath = () => Array.from({ length: 1 + random(3) }, () => pick(names)).join("/");
  let count = 0;

  /** A rename is atomic, so it is known what was taken, even beside a running sync. */
  function discard(path) {
    const folder = join(bin, `${count++}`);
    mkdirSync(folder);
    if (existsSync(path)) renameSync(path, join(folder, "it"));
    // A download that has not been given its name is not the user's to delete.
    for (const [name, text] of Object.entries(contentsOf(folder)))
      if (!name.includes(".voltmesh-")) live.delete(idOf(text));
  }
  function save(path, flag = "wx") {
    const id = `content ${count++}`;
    mkdirSync(dirname(path), { recursive: true });
    // Some are large enough to travel as differences.
    writeFileSync(path, `${id}\n${"0123456789".repeat(random(6) === 0 ? 20_000 : 1)}`, { flag });
    live.add(id);
  }
  const changes = [
    (_old, fresh) => save(fresh),
    (_old, fresh) => save(fresh),
    (_old, fresh) => save(fresh),
    (old) => discard(old),
    // An edit, or a file in place of a folder.
    (old) => [discard(old), save(old)],
    (old) => [discard(old), save(join(old, pick(names)))],
    (old, fresh, isSyncing) => {
      // A rename could replace a file that the sync has just made.
      const target = isSyncing ? `${fresh}${count++}` : fresh;
      if (!existsSync(target)) renameSync(old, target);
    },
    (old, _fresh, isSyncing) => {
      if (isSyncing || !statSync(old).isFile()) return;
      live.delete(idOf(readFileSync(old, "latin1")));
      save(old, "w");
    },
  ];
  function change({ at, contents }, isSyncing) {
    try {
      const paths = Object.keys(contents()).filter((path) => !path.includes(".voltmesh-"));
      pick(changes)(at((pick(paths) ?? "a").replace(/\/$/, "")), at(anyPath()), isSyncing);
    } catch (error) {
      if (!["ENOENT", "ENOTDIR", "EEXIST", "EINVAL", "EISDIR"].includes(error.code)) throw error;
    }
  }
  return { live, change };
}

test.for(["passes", "watches"])(
  `with %s that fail, all end equal and no content is lost (seed ${seed})`,
  async (kind) => {
    const [random, dataDir] = [picker(seed), tempDir()];
    let node = await serve(dataDir);
    const machines = await Promise.all([0, 1, 2].map(() => machine(node.owner, {}, { roundTripMs: 20 })));
    const { live, change } = newUsers(random);
    await machines[0].sync();
    const faults = { kills: 0, cuts: 0 };

    async function turn(each) {
      for (let left = random(6); left > 0; left--) change(each, false);
      const bytesBefore = each.link.bytes;
      const { child, exited, stop } = each.start(...(kind === "watches" ? ["--watch"] : ["--retry", "5s"]));
      // Faults are timed from its first bytes, since starting takes most of a pass.
      while (each.link.bytes === bytesBefore && child.exitCode === null) await sleep(5);
      for (let step = 0; step < (kind === "watches" ? 16 : 4) && child.exitCode === null; step++) {
        await sleep(random(250));
        const what = random(10);
        if (what < 4) change(each, true);
        if (what === 5 && step > 0) break;
        if (what !== 4) continue;
        each.link.cut();
        faults.cuts++;
      }
      if ((kind === "watches" || random(2) === 0) && (await stop("SIGKILL")).status === null) faults.kills++;
      expect((await exited).stderr).not.toMatch(/TypeError|internal error|^error/);
    }
    async function crashNode() {
      await sleep(500 + random(1000));
      await node.stop("SIGKILL");
      node = await serve(dataDir, ["--port", node.volt.address.split(":")[1]]);
    }
    const rounds = (kind === "watches" ? 5 : 12) * (thorough ? 5 : 1);
    for (let round = 0; round < rounds; round++)
      await Promise.all([...machines.map(turn), round % 4 === 3 && crashNode()]);

    for (const each of [...machines, ...machines.slice(0, 2)]) await each.sync();
    const [first, ...others] = machines.map(({ contents }) => {
      const entries = Object.entries(contents()).filter(([path]) => !path.includes(".voltmesh-"));
      return Object.fromEntries(entries.map(([path, text]) => [path, `${idOf(text)}\n${text.length}`]));
    });
    expect(others).toEqual([first, first]);
    const present = new Set(Object.values(first).map(idOf));
    expect([...live].filter((id) => !present.has(id))).toEqual([]);
    expect(await machines[2].sync()).toMatchObject({ copied: 0, deleted: 0, moved: 0, conflicts: 0 });
    expect(faults.kills + faults.cuts).toBeGreaterThan(3);
    await node.stop("SIGTERM");
    expect((await checkFolder(dataDir)).faults).toEqual([]);
  },
);

// Two-way sync beside Syncthing, and beside rsync over ssh.

import { randomBytes } from "node:crypto";
import { appendFileSync, mkdirSync, readdirSync, readFileSync, writeFileSync } from "node:fs";
import { readFile } from "node:fs/promises";
import { dirname, join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { type Process, type Stage, timedMs } from "../stage.js";
import { output, rsyncOverSsh } from "./peers.js";
import { syncthingPair } from "./syncthing.js";
import { type Contender, check, MiB, type Size, until, type Workload } from "./workload.js";

const filesPerFolder = 100;
const pathAt = (top: string, index: number): string =>
  join(top, `folder-${Math.floor(index / filesPerFolder)}`, `file-${index}.txt`);

/** Each file has 1 KiB of its own. They are on disk when it resolves, so that no contender pays for that. */
export async function folderOf(stage: Stage, files: number): Promise<string> {
  const top = stage.newPath();
  for (let index = 0; index < files; index++) {
    if (index % filesPerFolder === 0) mkdirSync(dirname(pathAt(top, index)), { recursive: true });
    writeFileSync(pathAt(top, index), randomBytes(512).toString("hex"));
  }
  await output("sync", "--file-system", top);
  return top;
}

function syncArgs(config: string, folder: string, remote = "folder"): string[] {
  return ["dist/cli/bin.js", "-c", config, "--json", "sync", "--both", folder, remote];
}

const ownerFile = ({ dataDir }: Process): string => join(dataDir, "owner.json");

async function pass(...args: Parameters<typeof syncArgs>): Promise<{ copied: number; unchanged: number }> {
  return JSON.parse(await output(process.execPath, ...syncArgs(...args)));
}

/** Each round has new content, which neither side has met before. */
function firstTime(start: (stage: Stage) => Promise<(from: string, files: number) => Promise<unknown>>): Contender {
  return async (stage, size) => {
    const send = await start(stage);
    return async () => {
      const from = await folderOf(stage, size(10_000));
      return { ms: await timedMs(() => send(from, size(10_000))) };
    };
  };
}

const ourFirstTime = firstTime(async (stage) => {
  const config = ownerFile(await stage.serve([]));
  let round = 0;
  return async (from, files) =>
    check((await pass(config, from, `folder-${round++}`)).copied === files, "the files sent");
});

export const firstSync: Workload = {
  peer: "Syncthing",
  rows: { ms: { work: "First sync of 10,000 files of 1 KiB", unit: "ms", must: 1, ceiling: true } },
  maxRounds: 3,
  ours: ourFirstTime,
  theirs: firstTime(async (stage) => {
    const { share } = await syncthingPair(stage);
    return (from, files) => share(from, stage.newPath(), files);
  }),
};

export const firstCopy: Workload = {
  peer: "rsync",
  rows: { ms: { work: "The same", unit: "ms", must: 0 } },
  maxRounds: 3,
  ours: ourFirstTime,
  theirs: firstTime(async (stage) => {
    const { rsync, login } = await rsyncOverSsh(stage);
    return async (from, files) => {
      const to = stage.newPath();
      await rsync(`${from}/`, `${login}:${to}`);
      check(readdirSync(to).length === Math.ceil(files / filesPerFolder), "the folders copied");
    };
  }),
};

function inserting(
  start: (stage: Stage, from: string) => Promise<{ send(): Promise<unknown>; bytes(): number }>,
): Contender {
  return async (stage, size) => {
    const from = stage.newPath();
    mkdirSync(from);
    let content = randomBytes(size(100 * MiB));
    writeFileSync(join(from, "file"), content);
    const { send, bytes } = await start(stage, from);
    await send();
    return async () => {
      const at = Math.floor(Math.random() * content.length);
      content = Buffer.concat([content.subarray(0, at), Buffer.from("new"), content.subarray(at)]);
      writeFileSync(join(from, "file"), content);
      const before = bytes();
      const ms = await timedMs(send);
      return { ms, share: (100 * (bytes() - before)) / content.length };
    };
  };
}

export const insertion: Workload = {
  peer: "rsync",
  rows: {
    share: {
      work: "3 bytes inserted in 100 MiB: traffic both ways",
      unit: "%",
      must: 1,
      ceiling: true,
      absolute: true,
    },
    ms: { work: "The time for that", unit: "ms", must: 0 },
  },
  ours: inserting(async (stage, from) => {
    const { owner, address } = await stage.serve([]);
    const link = await stage.link(address);
    const config = stage.newPath();
    writeFileSync(config, JSON.stringify({ ...owner, volt: { ...owner.volt, address: link.address, addresses: [] } }));
    return {
      send: async () => check((await pass(config, from)).copied === 1, "the file sent"),
      bytes: () => link.bytes,
    };
  }),
  theirs: inserting(async (stage, from) => {
    const { rsync, login, bytes } = await rsyncOverSsh(stage, true);
    const to = stage.newPath();
    return { send: () => rsync(`${from}/`, `${login}:${to}`), bytes };
  }),
};

/** `start` resolves once the two folders, which are alike, are known to be in step and are watched. */
function editing(start: (stage: Stage, from: string, to: string, files: number) => Promise<void>): Contender {
  return async (stage, size) => {
    const files = size(100_000);
    const from = await folderOf(stage, files);
    const to = stage.newPath();
    await output("cp", "-a", from, to);
    await start(stage, from, to, files);
    return async () => {
      await sleep(size(2000));
      const index = Math.floor(Math.random() * files);
      const text = `${readFileSync(pathAt(from, index), "utf8")} edited`;
      const ms = await timedMs(() => {
        appendFileSync(pathAt(from, index), " edited");
        // Syncthing deletes a file before it renames the new one into its place.
        return until(async () => (await readFile(pathAt(to, index), "utf8").catch(() => "")) === text, 5);
      });
      return { ms };
    };
  };
}

export const oneEdit: Workload = {
  peer: "Syncthing",
  rows: {
    ms: { work: "One edit among 100,000 files, until the other machine has it", unit: "ms", must: 1, ceiling: true },
  },
  ours: editing(async (stage, from, to) => {
    const config = ownerFile(await stage.serve([]));
    for (const folder of [from, to]) {
      const { stdout } = stage.launch(process.execPath, [...syncArgs(config, folder), "--watch"]);
      await new Promise((resolve) => stdout?.on("data", resolve));
    }
  }),
  theirs: editing(async (stage, from, to, files) => (await syncthingPair(stage)).share(from, to, files)),
};

function passing(full: number): Contender {
  return async (stage: Stage, size: Size) => {
    const config = ownerFile(await stage.serve([]));
    const from = await folderOf(stage, size(full));
    await pass(config, from);
    const peak = 'data:text/javascript,process.on("exit", () => console.log(process.resourceUsage().maxRSS))';
    return async () => {
      let lines: string[] = [];
      const ms = await timedMs(async () => {
        lines = (await output(process.execPath, "--import", peak, ...syncArgs(config, from))).split("\n");
      });
      check(JSON.parse(lines[0] ?? "").unchanged === size(full), "the files in step");
      return { ms, peak: Number(lines[1]) / 1024 };
    };
  };
}

export const idlePass: Workload = {
  peer: "With 10,000",
  rows: {
    ms: { work: "A pass over 100,000 files with nothing changed", unit: "ms", must: 11, ceiling: true },
    peak: { work: "The command's peak memory in that", unit: "MiB", must: 300, ceiling: true, absolute: true },
  },
  ours: passing(100_000),
  theirs: passing(10_000),
};

import { mkdtempSync, readdirSync, readFileSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join, relative } from "node:path";
import { AdminAPI, VoltClient } from "voltmesh";
import { startNode } from "voltmesh/node";
import { checks } from "../soak/checks.js";
import { Dice } from "../soak/dice.js";
import { History, type Span } from "../soak/history.js";
import { readBack } from "../soak/read-back.js";
import { Disk, outcomes } from "./disk.js";
import { type Recording, type RecordOptions, record } from "./record.js";
import type { Event } from "./trace.js";

export interface PowerReport {
  readonly acknowledged: number;
  /** The calls that changed or synced the folder. */
  readonly events: number;
  readonly folders: number;
  readonly violations: readonly string[];
}

/** One folder in so many also gets a whole check, which takes longer than all the rest. */
const foldersPerCheck = 4;

/** Records a node, builds the folders that cuts could have left, and holds a node on each to what was acknowledged. */
export async function cutPower(options: RecordOptions & { readonly cuts: number }): Promise<PowerReport> {
  const folder = mkdtempSync(join(tmpdir(), "voltmesh-power-"));
  try {
    const recording = await record(folder, options);
    const { events, history } = recording;
    const dice = new Dice(`${options.seed} cuts`);
    const points = cutPoints(events, options.cuts, dice);
    const dataDir = join(folder, "cut");
    const disk = new Disk();
    const violations = [...history.surprises];
    let folders = 0;
    for (const [index, event] of events.entries()) {
      disk.apply(event);
      for (; points[folders] === index; folders++) {
        const only = dice.pick([undefined, undefined, undefined, ...outcomes.slice(0, -1)]);
        disk.cut(dataDir, dice, () => only ?? dice.pick(outcomes));
        const found = await judge(
          dataDir,
          recording,
          momentAfter(recording, index),
          folders % foldersPerCheck === 0,
        ).catch((error: unknown) => [String(error)]);
        violations.push(
          ...found.slice(0, 3).map((text) => `after ${event.kind} ${event.path}, keeping ${only ?? "a mix"}: ${text}`),
        );
        rmSync(dataDir, { recursive: true });
      }
    }
    disk.cut(dataDir, dice, () => "everything");
    violations.push(
      ...differences(dataDir, recording.dataDir).map((path) => `the recording misses a change to ${path}`),
    );
    const acknowledged = history.writes.filter(({ endMs }) => Number.isFinite(endMs)).length;
    return { acknowledged, events: events.length, folders, violations };
  } finally {
    rmSync(folder, { recursive: true, force: true });
  }
}

/** Half are spread evenly over the kinds of call and of file, so that a rare step, such as a compaction's, is cut too. */
function cutPoints(events: readonly Event[], count: number, dice: Dice): number[] {
  const bySort = new Map<string, number[]>();
  for (const [index, { kind, path }] of events.entries()) {
    const sort = `${kind} ${path.replace(/scratch-\w+|[0-9a-f-]{36,}|\/[0-9a-f]{2}(?=\/|$)|\d+/g, "")}`;
    (bySort.get(sort) ?? bySort.set(sort, []).get(sort))?.push(index);
  }
  const sorts = [...bySort.values()];
  const pick = (cut: number): number => (cut % 2 ? dice.pick(dice.pick(sorts)) : dice.between(0, events.length - 1));
  return Array.from({ length: count }, (_, cut) => pick(cut)).sort((a, b) => a - b);
}

/** The disk stays as it is until the next call has returned. What was acknowledged before `startMs` must be there. */
function momentAfter({ events, samples }: Recording, index: number): Span {
  const nextOffset = events[index + 1]?.offset ?? Number.POSITIVE_INFINITY;
  return {
    startMs: samples.findLast(({ offset }) => offset < nextOffset)?.timeMs ?? 0,
    endMs: samples.find(({ offset }) => offset >= nextOffset)?.timeMs ?? performance.now(),
  };
}

async function judge(dataDir: string, recording: Recording, moment: Span, checksAll: boolean): Promise<string[]> {
  const node = await startNode({ dataDir });
  const owner = node.client();
  const guest = new VoltClient({ ...recording.guest, volt: node.volt });
  try {
    const faults = checksAll ? (await owner.service(AdminAPI).checkStorage({})).faults.map(({ text }) => text) : [];
    await owner.files.upload(
      { resourceId: owner.identityId, filePath: "after the cut" },
      Buffer.from("it takes writes"),
    );
    if (moment.startMs < recording.readyMs) return faults;
    const history = new History();
    const unreadable = await readBack(history, recording.clients, [owner], [guest], moment, (attempt) => attempt());
    // What a reader was shown before the cut must not be undone either.
    const shown = recording.history.reads.filter(({ values, endMs }) => endMs < moment.startMs && values.length === 1);
    const { writes, delivered } = recording.history;
    const seen = { ...history, reads: [...shown, ...history.reads], writes, delivered };
    const { consumersMissNothing: _, ...judges } = checks;
    const broken = Object.values(judges).flatMap((check) => check(seen));
    // A cut may come before the first edit or share.
    return [...faults, ...unreadable, ...broken.filter((text) => !/^no (edit|share) was ever read/.test(text))];
  } finally {
    guest.close();
    await node.close();
  }
}

/** SQLite changes its index of a log through memory, which no trace shows, and builds it anew after a cut. */
function differences(ours: string, real: string): string[] {
  const filesIn = (root: string): Map<string, Buffer> =>
    new Map(
      readdirSync(root, { recursive: true, withFileTypes: true })
        .filter((entry) => entry.isFile() && !entry.name.endsWith("-shm"))
        .map(({ parentPath, name }) => [relative(root, join(parentPath, name)), readFileSync(join(parentPath, name))]),
    );
  const built = filesIn(ours);
  const found = filesIn(real);
  return [...new Set([...built.keys(), ...found.keys()])].filter(
    (path) => !found.has(path) || !built.get(path)?.equals(found.get(path) as Buffer),
  );
}

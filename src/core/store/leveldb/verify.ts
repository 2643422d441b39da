// classic-level does not let LevelDB check its tables' checksums, and LevelDB skips what it cannot read of a log. Either
// would lose acknowledged writes in silence, so the files are read here first.
import { readdir, readFile, stat, truncate } from "node:fs/promises";
import { join } from "node:path";
import { Code, systemCode, VoltError } from "../../../base/errors.js";
import { type Manifest, manifestIn, recordsIn, spanOf } from "./log-file.js";
import { isIntactTable } from "./table-file.js";

export function damage(directory: string, how: string): VoltError {
  const advice = "restore a backup, or save what is left with `voltmesh check --repair`";
  return new VoltError(Code.DataLoss, `${directory} is damaged: ${how}; ${advice}`);
}

/** The names of the logs or the tables, oldest first. */
export async function filesIn(directory: string, kind: "log" | "ldb"): Promise<string[]> {
  const names = (await readdir(directory)).filter((name) => /^\d+\.(\w+)$/.exec(name)?.[1] === kind);
  return names.sort((a, b) => numberOf(a) - numberOf(b));
}

/**
 * Checks a store that is not open: its manifest, its logs, and up to `maxBytes` of its newest tables.
 * Returns the sequence number of its last write, and whether that was all of it.
 */
export async function verifyFiles(directory: string, maxBytes: number): Promise<{ sequence: number; isAll: boolean }> {
  const [logs, tables] = await Promise.all([filesIn(directory, "log"), filesIn(directory, "ldb")]);
  if ((await holdsNothing(directory)) && !(await read(directory, "CURRENT"))) return { sequence: 0, isAll: true };
  const manifest = await manifestOf(directory);
  const present = new Set(tables);
  let leftBytes = maxBytes;
  for (const [number, bytes] of [...manifest.tables].sort(([a], [b]) => b - a)) {
    if (!present.has(tableName(number))) throw damage(directory, `${tableName(number)} is missing`);
    leftBytes -= bytes;
    if (leftBytes >= 0) await checkTable(directory, number, bytes);
  }
  const live = logs.filter((name) => numberOf(name) >= manifest.logNumber);
  return { sequence: await lastSequenceIn(directory, live, manifest), isAll: leftBytes >= 0 };
}

/** Cuts off an edit that a loss of power has torn, which LevelDB would refuse. For a closed store that was found intact. */
export async function trimManifest(directory: string): Promise<void> {
  const name = await manifestName(directory);
  if (!name) return;
  const path = join(directory, name);
  const { wholeBytes } = await manifestOf(directory);
  if (wholeBytes < (await stat(path)).size) await truncate(path, wholeBytes);
}

/** Checks every table of a store that may be open. */
export async function scrub(directory: string, signal: AbortSignal): Promise<void> {
  for (const [number, bytes] of (await manifestOf(directory)).tables) {
    signal.throwIfAborted();
    await checkTable(directory, number, bytes);
  }
}

/**
 * The logs that an opening will write out as tables, and the tables that the manifest does not name. A compaction that
 * failed leaves those, and LevelDB deletes them only after it has needed their room.
 */
export async function leftoversIn(
  directory: string,
): Promise<{ logBytes: number; strayBytes: number; strays: string[] }> {
  const [logs, tables] = await Promise.all([filesIn(directory, "log"), filesIn(directory, "ldb")]);
  const named = tables.length > 0 ? (await manifestOf(directory)).tables : undefined;
  const strays = tables.filter((name) => !named?.has(numberOf(name)));
  async function bytesOf(names: readonly string[]): Promise<number> {
    let bytes = 0;
    for (const name of names) bytes += (await stat(join(directory, name)).catch(() => undefined))?.size ?? 0;
    return bytes;
  }
  return { logBytes: await bytesOf(logs), strayBytes: await bytesOf(strays), strays };
}

async function manifestOf(directory: string): Promise<Manifest> {
  const name = await manifestName(directory);
  const file = name && (await read(directory, name));
  // Each opening of the store replaces it.
  if (!file && name !== (await manifestName(directory))) return manifestOf(directory);
  const manifest = file && manifestIn(file);
  if (!manifest) throw damage(directory, `${name ?? "CURRENT"} cannot be read`);
  return manifest;
}

async function manifestName(directory: string): Promise<string | undefined> {
  return /^MANIFEST-\d+(?=\n$)/.exec(String(await read(directory, "CURRENT")))?.[0];
}

async function checkTable(directory: string, number: number, bytes: number): Promise<void> {
  const file = await read(directory, tableName(number));
  // A compaction may have replaced it meanwhile.
  if (file ? file.length === bytes && isIntactTable(file) : !(await manifestOf(directory)).tables.has(number)) return;
  const how = !file ? "is missing" : file.length < bytes ? "is cut short" : "does not match its checksums";
  throw damage(directory, `${tableName(number)} ${how}`);
}

/** One commit is written at a time, so a crash can tear only the last. */
async function lastSequenceIn(directory: string, logs: readonly string[], { lastSequence }: Manifest): Promise<number> {
  let sequence: number | undefined;
  let torn: string | undefined;
  for (const name of logs) {
    for (const commit of recordsIn((await read(directory, name)) ?? Buffer.of())) {
      if (!commit) {
        torn ??= name;
        continue;
      }
      const [first, last] = spanOf(commit);
      if (torn) throw damage(directory, `${torn} does not match its checksums`);
      if (first > (sequence ?? lastSequence) + 1) throw damage(directory, `writes from before ${name} are missing`);
      sequence = Math.max(sequence ?? 0, last);
    }
  }
  return Math.max(sequence ?? 0, lastSequence);
}

function read(directory: string, name: string): Promise<Buffer | undefined> {
  return readFile(join(directory, name)).catch((error: unknown) => {
    if (systemCode(error) === "EIO") throw damage(directory, `the disk cannot read ${name}`);
    if (systemCode(error) !== "ENOENT") throw error;
    return undefined;
  });
}

const numberOf = (name: string): number => Number.parseInt(name, 10);
const tableName = (number: number): string => `${String(number).padStart(6, "0")}.ldb`;

export async function holdsNothing(directory: string): Promise<boolean> {
  return (await filesIn(directory, "ldb")).length === 0 && (await leftoversIn(directory)).logBytes === 0;
}

import { type FileHandle, open, readdir, rm } from "node:fs/promises";
import { dirname, join } from "node:path";
import { pino } from "pino";
import { contentPath } from "../../apis/files/content/content-files.js";
import { failedPrecondition, quote } from "../../base/errors.js";
import { makeDirectory, replaceFile, syncDirectory } from "../../base/fs/disk.js";
import { defaultLimits } from "../../base/limits.js";
import { requireFormat } from "../../core/store/database.js";
import { withLock } from "../../core/store/lock.js";
import { BulkTransaction } from "../../core/store/scratch.js";
import { Store } from "../../core/store/store.js";
import { everything } from "../../core/store/table.js";
import { makeDataFolder, migrations, restoreMarker } from "../data-folder.js";
import { type ArchiveEntry, BackupContents, badBackup, readArchive } from "./archive.js";

const lockName = "restore.lock";

/** Makes a data folder from a backup. If that fails the folder is left empty, and if it is cut off no node starts on it. */
export async function restoreFolder(dataDir: string, backup: AsyncIterable<Uint8Array>): Promise<BackupContents> {
  await makeDataFolder(dataDir);
  // Also before the lock, which must not be put in a folder that is someone else's.
  await requireVacant(dataDir);
  const busy = failedPrecondition(`another restore into ${quote(dataDir)} is running`);
  return withLock(join(dataDir, lockName), busy, async () => {
    await requireVacant(dataDir);
    return fill(dataDir, backup);
  });
}

async function requireVacant(dataDir: string): Promise<void> {
  // The root of a new file system has the first.
  const present = (await readdir(dataDir)).filter((name) => name !== "lost+found" && name !== lockName);
  if (present.length > 0 && !present.includes(restoreMarker))
    throw failedPrecondition(`${quote(dataDir)} is not empty; restore into a new folder`);
}

async function fill(dataDir: string, backup: AsyncIterable<Uint8Array>): Promise<BackupContents> {
  const marker = join(dataDir, restoreMarker);
  const openStore = (): Promise<Store> =>
    Store.open(join(dataDir, "store"), defaultLimits, pino({ enabled: false }), migrations);
  async function clear(): Promise<void> {
    for (const name of ["node.key", "content", "databases", "store"])
      await rm(join(dataDir, name), { recursive: true, force: true });
  }
  async function unmark(): Promise<void> {
    await syncDirectory(dataDir);
    await rm(marker);
    await syncDirectory(dataDir);
  }
  await replaceFile(marker, "", 0o600);
  await clear();
  let contents: BackupContents;
  try {
    const store = await openStore();
    contents = await unpack(dataDir, readArchive(backup), store).finally(() => store.close());
  } catch (error) {
    // What cannot be cleared stays marked.
    await clear()
      .then(unmark)
      .catch(() => {});
    throw error;
  }
  await unmark();
  return contents;
}

async function unpack(dataDir: string, entries: AsyncIterable<ArchiveEntry>, store: Store): Promise<BackupContents> {
  const contents = new BackupContents();
  const records = new BulkTransaction(store);
  const folders = new Set<string>();
  let file: { name: string; path: string; handle: FileHandle } | undefined;
  async function begin(name: string): Promise<FileHandle> {
    const isDatabase = /^databases\/[0-9a-f-]{36}$/.test(name);
    if (!isDatabase && !/^[0-9a-f]{64}$/.test(name)) throw badBackup("is damaged");
    await file?.handle.sync();
    await file?.handle.close();
    const path = isDatabase ? join(dataDir, name) : contentPath(join(dataDir, "content"), name);
    if (!folders.has(dirname(path))) await makeDirectory(dirname(path));
    folders.add(dirname(path));
    file = { name, path, handle: await open(path, "w", 0o600) };
    return file.handle;
  }
  try {
    for await (const entry of entries) {
      const { kind, name, body } = entry;
      contents.add(entry);
      if (kind === "about") requireFormat("the backup", contents.about?.format ?? 0, migrations.length + 1);
      if (kind === "key") await replaceFile(join(dataDir, "node.key"), String(body), 0o600);
      if (kind === "record") await records.put(everything, name, body);
      if (kind === "missing" && file?.name === name) await rm(file.path, { force: true });
      if (kind === "block") await (file?.name === name ? file.handle : await begin(name)).writeFile(body);
    }
    await file?.handle.sync();
  } finally {
    await file?.handle.close();
  }
  for (const folder of folders) await syncDirectory(folder);
  await records.flush();
  return contents;
}

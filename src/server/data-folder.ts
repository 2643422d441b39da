import { existsSync } from "node:fs";
import { readdir, rename } from "node:fs/promises";
import { join } from "node:path";
import type { Logger } from "pino";
import { indexAllContent } from "../apis/files/content/records.js";
import { countAllSecrets } from "../apis/secrets/vault.js";
import { catalogAllDocuments } from "../apis/sync/records.js";
import { countAllDocuments } from "../apis/sync/usage.js";
import { failedPrecondition, invalid, quote, systemCode } from "../base/errors.js";
import { makeDirectory, syncDirectory } from "../base/fs/disk.js";
import type { Limits } from "../base/limits.js";
import { countAllMetadata } from "../core/resources/metadata-quota.js";
import { Store } from "../core/store/store.js";
import type { Reader } from "../core/store/table.js";
import type { Transaction } from "../core/store/transaction.js";

/** One for each format of the store after the first. None may ever be removed or moved. */
export const migrations = [
  indexAllContent,
  catalogAllDocuments,
  countAllMetadata,
  addFleets,
  addExposedServers,
  addDatabases,
  addFileVersions,
  addPublicLinks,
  addUnfinishedDeletions,
  addEncryption,
];

/** It is in a data folder for as long as a restore has not finished. */
export const restoreMarker = "RESTORING";

/** Finishes a repair that was interrupted between moving the damaged store away and renaming the new one. */
export async function finishRepair(dataDir: string): Promise<void> {
  const directory = join(dataDir, "store");
  const fresh = join(dataDir, "store.new");
  if (existsSync(directory) || !existsSync(fresh)) return;
  if (!(await readdir(dataDir)).some((name) => name.startsWith("store.damaged-"))) return;
  await rename(fresh, directory);
  await syncDirectory(dataDir);
}

/** Opens a data folder's store, in the present format. */
export async function openStore(dataDir: string, limits: Limits, log: Logger, now?: () => number): Promise<Store> {
  if (existsSync(join(dataDir, restoreMarker)))
    throw failedPrecondition(`the restore into ${dataDir} has not finished; run \`voltmesh restore\` again`);
  await finishRepair(dataDir);
  return Store.open(join(dataDir, "store"), limits, log, migrations, now);
}

/** Throws if a repair has set anything aside, since that is never encrypted. */
export async function requireNoRepairLeftovers(dataDir: string): Promise<void> {
  const stores = (await readdir(dataDir)).filter((name) => name.startsWith("store.damaged-"));
  const lost = await readdir(join(dataDir, "lost+found")).catch(() => []);
  const left = [...stores, ...(lost.length > 0 ? ["lost+found"] : [])];
  if (left.length > 0)
    throw failedPrecondition(`a repair has left ${left.join(" and ")} in the data folder; remove that`);
}

export async function makeDataFolder(dataDir: string): Promise<void> {
  await makeDirectory(dataDir).catch((error: unknown) => {
    throw invalid("--data", `${quote(dataDir)} cannot be made a folder (${systemCode(error)})`);
  });
}

/** Nothing stored changes. An older node must refuse the folder, or it would keep a fleet's sessions and passes past a retirement. */
async function addFleets(): Promise<void> {}

/** Nothing stored changes. An older node would not know which methods and programs a fleet rule is limited to. */
async function addExposedServers(): Promise<void> {}

/** Nothing stored changes. An older node would leave databases out of its backups, and their files behind a deletion. */
async function addDatabases(): Promise<void> {}

/** Nothing stored changes. An older node would never free the versions that syncs keep, and its `check` would discard them. */
async function addFileVersions(): Promise<void> {}

/** Nothing stored changes. An older node would serve the links that have been withdrawn. */
async function addPublicLinks(): Promise<void> {}

/** Nothing stored changes. An older node would keep what a crash had left of a large folder that was being deleted. */
async function addUnfinishedDeletions(): Promise<void> {}

/** Quotas now count documents and secrets. An older node could not read encrypted records, and would leave checksums stale. */
async function addEncryption(tx: Transaction, old: Reader): Promise<void> {
  await countAllDocuments(tx, old);
  await countAllSecrets(tx, old);
}

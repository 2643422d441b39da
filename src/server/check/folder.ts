import { existsSync } from "node:fs";
import { rename, rm } from "node:fs/promises";
import { join } from "node:path";
import { pino } from "pino";
import { DerivedKeys } from "../../base/crypto/derived-keys.js";
import { Code, hasCode, notFound, quote, VoltError } from "../../base/errors.js";
import { syncDirectory } from "../../base/fs/disk.js";
import { defaultLimits } from "../../base/limits.js";
import { lastFindings, saveFindings } from "../../core/store/findings.js";
import { salvage } from "../../core/store/salvage.js";
import { Store } from "../../core/store/store.js";
import { finishRepair, migrations, openStore } from "../data-folder.js";
import { KeyFile } from "../key-file.js";
import { nodeTable, requireNoMember } from "../node-identity.js";
import { Inspector } from "./inspector.js";

export interface CheckOptions {
  /** Repair what can be repaired. */
  readonly repair?: boolean | undefined;
  /** Asked for if the node's key has one. */
  readonly passphrase?: (() => Promise<string>) | undefined;
}

export interface CheckReport {
  readonly records: number;
  readonly contentBytes: number;
  /** What was wrong, and has been put right. */
  readonly repaired: readonly string[];
  /** What is wrong now. */
  readonly faults: readonly { readonly text: string; readonly repairable: boolean }[];
}

const limits = { ...defaultLimits, startCheckBytes: Number.POSITIVE_INFINITY };
const log = pino({ enabled: false });
/** A repair can reveal the next fault: a record is dropped, its children get a new parent, that is indexed. */
const maxPasses = 6;

/** Reads all of a stopped node's data folder, and tells what is wrong with it. */
export async function checkFolder(
  dataDir: string,
  { repair = false, passphrase }: CheckOptions = {},
): Promise<CheckReport> {
  await finishRepair(dataDir);
  if (!existsSync(join(dataDir, "store")))
    throw notFound(`${quote(dataDir)} is not a node's data folder; to check a backup, restore it first`);
  const repaired: string[] = [];
  const store = await openStore(dataDir, limits, log).catch(async (error: unknown) => {
    if (!repair || !hasCode(error, Code.DataLoss)) throw error;
    repaired.push(`${error.message.split(";")[0]}; ${await rebuild(dataDir)}`);
    return openStore(dataDir, limits, log);
  });
  try {
    requireNoMember(store, dataDir, "it is only a copy, and an empty folder takes its place");
    const self = store.get(nodeTable, "self");
    if (!self)
      throw new VoltError(Code.DataLoss, `${dataDir} has lost the node's own record; restore it from a backup`);
    const keys = new DerivedKeys((await KeyFile.open(join(dataDir, "node.key"), self.id, passphrase)).key);
    store.cipher.unlock(keys);
    const inspector = new Inspector({ dataDir, nodeId: self.id, ownerId: self.ownerId, keys, limits });
    for (let pass = 1; ; pass++) {
      const { records, faults, sawEncrypted } = await inspector.inspect(store);
      // The record that says what to encrypt may be the damaged one.
      store.cipher.coversAll = sawEncrypted;
      const repairable = faults.filter(({ repair: mend }) => mend);
      if (!repair || repairable.length === 0 || pass === maxPasses) {
        const left = faults.map(({ text, repair: mend }) => ({ text, repairable: mend !== undefined }));
        if (repair && lastFindings(store)?.faultCount)
          await store.write((tx) => saveFindings(tx, store.clock.now(), faults));
        return { records, contentBytes: inspector.contentBytes, repaired, faults: left };
      }
      // One that fails is tried again in the next pass, and is reported after the last.
      await Promise.allSettled(
        repairable.map(({ text, repair: mend }) => store.write((tx) => mend?.(tx)).then(() => repaired.push(text))),
      );
    }
  } finally {
    await store.close();
  }
}

/** Replaces a damaged store with a new one of its sound records. The damaged one is kept. */
async function rebuild(dataDir: string): Promise<string> {
  const directory = join(dataDir, "store");
  const fresh = join(dataDir, "store.new");
  const kept = `${directory}.damaged-${new Date().toISOString().replace(/\W/g, "")}`;
  await rm(fresh, { recursive: true, force: true });
  const store = await Store.open(fresh, limits, log, migrations);
  const count = await salvage(directory, store).finally(() => store.close());
  await rename(directory, kept);
  await rename(fresh, directory);
  await syncDirectory(dataDir);
  const warning = "Changes may be undone, revocations too, so look at the sessions and shares";
  return `${count} records were saved, and the old store is in ${kept}. ${warning}`;
}

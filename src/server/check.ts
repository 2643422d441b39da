import { existsSync } from "node:fs";
import { rename, rm } from "node:fs/promises";
import { join } from "node:path";
import { pino } from "pino";
import { ContentCheck } from "../apis/files/content/check.js";
import { DerivedKeys } from "../base/crypto/derived-keys.js";
import { Code, hasCode, messageOf, notFound, quote, VoltError } from "../base/errors.js";
import { syncDirectory } from "../base/fs/disk.js";
import { defaultLimits } from "../base/limits.js";
import { checkDids } from "../core/auth/dids/log.js";
import { checkIdentities } from "../core/auth/identity/identities.js";
import { checkCodes } from "../core/auth/identity/one-time-codes.js";
import { checkSessions } from "../core/auth/identity/sessions.js";
import { checkRules } from "../core/auth/policy/rules.js";
import { TreeCheck } from "../core/resources/check.js";
import { Tree } from "../core/resources/tree.js";
import { type Fault, Inspection } from "../core/store/inspection.js";
import { salvage } from "../core/store/salvage.js";
import { withScratch } from "../core/store/scratch.js";
import { Store } from "../core/store/store.js";
import { finishRepair, migrations, openStore } from "./data-folder.js";
import { features } from "./features.js";
import { publicLinks } from "./http/pages/link-registry.js";
import { KeyFile } from "./key-file.js";
import { nodeTable, requireNoMember } from "./node-identity.js";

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
    const content = new ContentCheck(join(dataDir, "content"), keys.secret("file store"));
    for (let pass = 1; ; pass++) {
      const faults: Fault[] = [];
      const records = await withScratch(dataDir, (scratch) => {
        const inspection = new Inspection(store, scratch, (fault) => faults.push(fault));
        const tree = new TreeCheck(inspection, new Tree(self.id, limits, Date.now), self.ownerId);
        return inspect(dataDir, inspection, tree, content, keys);
      });
      const repairable = faults.filter(({ repair: mend }) => mend);
      if (!repair || repairable.length === 0 || pass === maxPasses) {
        const left = faults.map(({ text, repair: mend }) => ({ text, repairable: mend !== undefined }));
        return { records, contentBytes: content.checkedBytes, repaired, faults: left };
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

async function inspect(
  dataDir: string,
  inspection: Inspection,
  tree: TreeCheck,
  content: ContentCheck,
  keys: DerivedKeys,
): Promise<number> {
  try {
    await tree.run(({ id, owner, content: held }) => held && content.hold(inspection.expected, id, owner, held));
    for (const check of [checkSessions, checkIdentities, checkCodes, checkDids]) await check(inspection);
    await checkRules(inspection, tree);
    await inspection.readAll(publicLinks);
    for (const feature of features)
      await feature.check?.({ dataDir, inspection, tree, keys, holdContent: content.hold });
    await content.run(inspection, tree);
    return await inspection.finish();
  } catch (error) {
    if (!(error instanceof TypeError)) throw error;
    throw new VoltError(Code.DataLoss, `a record is not as voltmesh writes it (${messageOf(error)}); restore a backup`);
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

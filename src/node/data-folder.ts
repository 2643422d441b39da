import { existsSync } from "node:fs";
import { join } from "node:path";
import type { Logger } from "pino";
import { Code, VoltError } from "../errors.js";
import { indexAllContent } from "../files/content/records.js";
import type { Limits } from "../limits.js";
import { countAllMetadata } from "../resources/metadata-quota.js";
import { Store } from "../store/store.js";
import { catalogAllDocuments } from "../synapses/records.js";

/** One for each format of the store after the first. None may ever be removed or moved. */
export const migrations = [indexAllContent, catalogAllDocuments, countAllMetadata];

/** It is in a data folder for as long as a restore has not finished. */
export const restoreMarker = "RESTORING";

/** Opens a data folder's store, in the present format. */
export async function openStore(dataDir: string, limits: Limits, log: Logger): Promise<Store> {
  if (existsSync(join(dataDir, restoreMarker)))
    throw new VoltError(
      Code.FailedPrecondition,
      `the restore into ${dataDir} has not finished; run \`voltmesh restore\` again`,
    );
  return Store.open(join(dataDir, "store"), limits, log, migrations);
}

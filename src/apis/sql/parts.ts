import type { DatabaseFiles } from "./database-files.js";
import type { Given } from "./needs.js";
import type { RunnerPool } from "./runner-pool.js";
import type { WireCopies } from "./wire-copies.js";

/** What the calls on SQL share. */
export interface SqlParts extends Given {
  readonly files: DatabaseFiles;
  readonly runners: RunnerPool;
  readonly wireCopies: WireCopies;
}

import { defineFeature } from "../../core/feature.js";
import { allowNarrowed } from "../../rpc/route.js";
import { DatabaseBackup } from "./backup.js";
import { checkDatabases } from "./check.js";
import { DatabaseFiles } from "./database-files.js";
import { databaseRoutes } from "./database-routes.js";
import { encryptDatabases } from "./encrypted/conversion.js";
import { executeRoute } from "./execute-route.js";
import { importRoute } from "./import-route.js";
import { needs } from "./needs.js";
import { RunnerPool } from "./runner-pool.js";
import { Verifier } from "./verifier.js";
import { viewRoutes } from "./view-routes.js";
import { WireCopies } from "./wire-copies.js";

declare module "../../core/feature.js" {
  interface Collaborators {
    /** Holds the databases at this moment, until the result is closed. */
    backUpDatabases(): DatabaseBackup;
  }
}

/** SQLite databases, data views, and persistent wires as tables. */
export const sql = defineFeature({
  needs,
  tables: {
    shared: ["database-views"],
    refused: { prefixes: ["databases", "database-pages"], reason: "keeps no SQL databases" },
  },
  check: checkDatabases,
  async open(given) {
    const { encryption, teardown, limits } = given;
    const runners = new RunnerPool(limits, teardown.stopping);
    const files = new DatabaseFiles(given, () => runners.releaseFiles());
    teardown.add(files);
    await files.memory.removeLeftovers();
    const parts = { ...given, files, runners, wireCopies: teardown.add(new WireCopies(given, files, runners)) };
    teardown.add(runners);
    encryption.conversion.add((signal) => encryptDatabases(parts, signal));
    return {
      routes: allowNarrowed([...databaseRoutes(parts), ...viewRoutes(parts), executeRoute(parts), importRoute(parts)]),
      provides: { backUpDatabases: () => new DatabaseBackup(files, new Verifier(limits, teardown.stopping)) },
      start: async () => files.sweep.task.start(),
    };
  },
});

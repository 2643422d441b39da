import { readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { expect } from "vitest";
import { AdminAPI, MeshAPI } from "../../src/client/index.js";
import { entriesIn } from "../../src/core/store/leveldb/table-file.js";
import { all } from "./calls.js";

export const storageOf = async (owner) => (await owner.service(MeshAPI).getStatus({})).storage;
export const untilEncrypted = (owner) => expect.poll(() => storageOf(owner)).toMatchObject({ converting: false });
export const backupOf = async (owner) =>
  Buffer.concat((await all(owner.service(AdminAPI).backUp({}))).map(({ block }) => block));

/** Every file of a folder, as a thief would read it: LevelDB's tables are also decompressed, old versions and all. */
export function stolen(dataDir) {
  const files = readdirSync(dataDir, { recursive: true, withFileTypes: true }).filter((entry) => entry.isFile());
  const pieces = files.flatMap(({ parentPath, name }) => {
    try {
      const bytes = readFileSync(join(parentPath, name));
      return [bytes, ...(name.endsWith(".ldb") ? entriesIn(bytes) : [])].flatMap((each) =>
        Buffer.isBuffer(each) ? [each] : [each.key, each.value ?? Buffer.of()],
      );
    } catch (error) {
      if (error.code === "ENOENT") return [];
      throw error;
    }
  });
  return Buffer.concat(pieces);
}

/** The words that follow "marker-" in some bytes. */
export const markersIn = (bytes) =>
  [...new Set([...bytes.toString("latin1").matchAll(/marker-([a-z]+)-/g)].map(([, what]) => what))].sort();

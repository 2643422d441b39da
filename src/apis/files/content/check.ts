import { createHash } from "node:crypto";
import { readdir, rename } from "node:fs/promises";
import { dirname, join } from "node:path";
import { Code, hasCode, systemCode } from "../../../base/errors.js";
import { makeDirectory } from "../../../base/fs/disk.js";
import { usage } from "../../../core/quotas.js";
import type { TreeCheck } from "../../../core/resources/check.js";
import type { Content } from "../../../core/resources/record.js";
import type { Inspection } from "../../../core/store/inspection.js";
import { lastPart } from "../../../core/store/table.js";
import type { Transaction } from "../../../core/store/transaction.js";
import { Checksums, checksumRecords, spanBytes } from "./checksums.js";
import { contentPath } from "./content-files.js";
import { openContent } from "./content-store.js";
import { expectedHashOf, fileNameOf, holders, indexContent, referenceCounts, sweepCandidates } from "./records.js";

const blockBytes = 1024 * 1024;

type Verdict = "sound" | "missing" | "damaged" | "wrong checksums";

/** Checks that each content file matches its hash, and that the reference counts are right. */
export class ContentCheck {
  /** Kept between passes, since a repair takes several and hashing is the slow part. */
  readonly #verdicts = new Map<string, Verdict>();
  checkedBytes = 0;

  constructor(
    private readonly directory: string,
    private readonly key: Buffer,
  ) {}

  /** Call this for all content, and then call `run`. */
  readonly hold = (expected: Transaction, id: string, owner: string, content: Content): void => {
    indexContent(expected, { before: undefined, after: { id, owner, content } });
    expected.increment(referenceCounts, fileNameOf(content));
  };

  async run(inspection: Inspection, tree: TreeCheck): Promise<void> {
    inspection.derives(holders, referenceCounts, usage);
    await inspection.readAll(checksumRecords);
    for await (const [key, content] of inspection.expectedIn(holders)) {
      const name = fileNameOf(content);
      const id = lastPart(key);
      const known = `${name} ${content.size} ${expectedHashOf(content)}`;
      const verdict = this.#verdicts.get(known) ?? (await this.#verify(inspection, content));
      this.#verdicts.set(known, verdict);
      const what = `the content of ${tree.pathOf(id)}`;
      if (verdict === "missing") inspection.fault(`${what} is lost; upload it again, or delete it`);
      if (verdict === "wrong checksums")
        inspection.fault(`${what} is sound, but its checksums are not`, (tx) => {
          Checksums.delete(tx, name);
          this.#verdicts.set(known, "sound");
        });
      // A prefix of an append file may still be sound, and belong to another resource.
      if (verdict === "damaged" && content.file) inspection.fault(`${what} is damaged; upload it again, or delete it`);
      else if (verdict === "damaged")
        inspection.fault(`${what} is damaged; a repair only moves it to lost+found`, () =>
          this.#moveToLostAndFound(name).then(() => this.#verdicts.set(known, "missing")),
        );
    }
    for (const folder of (await namesIn(this.directory)).filter(({ length }) => length === 2)) {
      for (const name of (await namesIn(join(this.directory, folder))).filter((each) => each.startsWith(folder))) {
        if (inspection.expected.get(referenceCounts, name) || inspection.get(sweepCandidates, name) === 0) continue;
        inspection.fault(`content/${folder}/${name} belongs to nothing`, () => this.#moveToLostAndFound(name));
      }
    }
  }

  async #verify(inspection: Inspection, content: Content): Promise<Verdict> {
    try {
      const file = await openContent(
        inspection,
        contentPath(this.directory, fileNameOf(content)),
        this.key,
        content,
        "r",
      );
      const hash = createHash("sha256");
      const checksums = file.encrypted ? undefined : Checksums.load(inspection, fileNameOf(content), 0, content.size);
      let matches = true;
      try {
        for (let position = 0; position < content.size; position += blockBytes) {
          inspection.signal.throwIfAborted();
          const length = Math.min(blockBytes, content.size - position);
          const block = await file.read(position, length);
          if (block.length < length) return "damaged";
          hash.update(block);
          // The last span of an append file may reach past this content.
          const isLastCut = position + length === content.size && checksums?.end !== content.size;
          matches &&=
            checksums?.match(position, isLastCut ? block.subarray(0, length - (length % spanBytes)) : block) ?? true;
          this.checkedBytes += length;
        }
      } finally {
        await file.handle.close();
      }
      const expected = expectedHashOf(content);
      if (expected ? hash.digest("hex") !== expected : !matches) return "damaged";
      return matches ? "sound" : "wrong checksums";
    } catch (error) {
      if (hasCode(error, Code.DataLoss)) return error.message.includes("is missing") ? "missing" : "damaged";
      if (systemCode(error) === "EIO") return "damaged";
      throw error;
    }
  }

  /** It may be all that is left of someone's file, so it is not deleted. */
  async #moveToLostAndFound(name: string): Promise<void> {
    const folder = join(dirname(this.directory), "lost+found");
    await makeDirectory(folder);
    await rename(contentPath(this.directory, name), join(folder, name)).catch(unlessMissing);
  }
}

async function namesIn(folder: string): Promise<string[]> {
  return (await readdir(folder).catch(unlessMissing)) ?? [];
}

function unlessMissing(error: unknown): undefined {
  if (systemCode(error) !== "ENOENT" && systemCode(error) !== "ENOTDIR") throw error;
  return undefined;
}

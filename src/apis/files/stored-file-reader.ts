import { untilAborted } from "../../base/async/abort.js";
import { sha256 } from "../../base/crypto/keys.js";
import type { Core } from "../../core/core.js";
import type { Content, ResourceRecord } from "../../core/resources/record.js";
import type { Tree } from "../../core/resources/tree.js";
import type { Store } from "../../core/store/store.js";
import type { Call } from "../../rpc/route.js";
import type { ContentStore } from "./content/content-store.js";
import { fileNameOf, referenceCounts } from "./content/records.js";
import type { FileReader } from "./location.js";
import { entryOf } from "./tree-entries.js";

export interface ReaderParts extends Pick<Core, "store" | "quotas"> {
  readonly contents: ContentStore;
  readonly watchers: ContentWatchers;
}

const noContent: Content = { hash: sha256("").toString("hex"), size: 0 };

/** Notifies the calls that follow a file. */
export class ContentWatchers {
  readonly #waiting = new Map<string, Set<() => void>>();

  constructor(
    private readonly store: Store,
    private readonly tree: Tree,
  ) {
    tree.onChange((tx, { before, after }) => {
      if (!before || before.content === after?.content) return;
      tx.afterCommit(() => {
        for (const wake of this.#waiting.get(before.id) ?? []) wake();
      });
    });
  }

  /** Resolves once the resource may differ from this record. */
  async since({ id, version }: ResourceRecord, signal: AbortSignal): Promise<void> {
    if (this.tree.get(this.store, id)?.version !== version) return;
    const waiting = this.#waiting.get(id) ?? new Set();
    let wake = (): void => {};
    const woken = new Promise<void>((resolve) => {
      wake = resolve;
    });
    this.#waiting.set(id, waiting.add(wake));
    await untilAborted(signal, woken).finally(() => {
      waiting.delete(wake);
      if (waiting.size === 0) this.#waiting.delete(id);
    });
  }
}

/** Call it in the same tick as the record was read. The reader keeps that content even if the resource changes. */
export async function openStored(
  { store, contents, watchers, quotas }: ReaderParts,
  record: ResourceRecord,
  path: string,
  { caller, signal }: Call,
): Promise<FileReader> {
  const content = record.content ?? noContent;
  const file = record.content && (await contents.open(content));
  // Content that has lost its last resource stays on disk while it is read, and counts against its reader.
  const name = fileNameOf(content);
  const bytes = (): number => (store.get(referenceCounts, name) === undefined ? content.size : 0);
  const done = file && quotas.pin(caller.principal, { name, bytes });
  return {
    entry: entryOf(record, path),
    // `content.run` begins with the hash of the content that was first appended to.
    continues: (tag) => tag === content.hash || tag === content.run || content.run?.startsWith(`${tag}.`) === true,
    async *blocks(start, end) {
      if (file) yield* contents.blocks(file, content, start, end);
    },
    sha256: async () => content.hash || undefined,
    changed: () => watchers.since(record, signal),
    close: async () => file?.handle.close().finally(done),
  };
}

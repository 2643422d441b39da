import { setTimeout as sleep } from "node:timers/promises";
import { CoalescingTask } from "../../../base/async/coalescing-task.js";
import { collect } from "../../../base/async/collect.js";
import { quote, toVoltError } from "../../../base/errors.js";
import type { Core } from "../../../core/core.js";
import type { Content } from "../../../core/resources/record.js";
import { lastPart } from "../../../core/store/table.js";
import type { Appends } from "./appends.js";
import type { ContentStore } from "./content-store.js";
import { appendFiles, encryptedMark, fileNameOf, holders, referenceCounts, sweepCandidates } from "./records.js";
import type { Uploads } from "./uploads.js";

interface Parts extends Pick<Core, "store" | "tree" | "parameters" | "log"> {
  readonly contents: ContentStore;
  readonly appends: Appends;
  readonly uploads: Uploads;
  /** For content that a kept version holds. */
  readonly versions: { rewrite(holderId: string, signal: AbortSignal): Promise<boolean> };
}

const sweptMs = 100;
const busyMs = 1000;
const retryMs = 5 * 60_000;
/** A small file spends its time waiting for syncs. */
const filesAtOnce = 4;

/** Once encrypt_store or encrypt_file_store is on, encrypts the content that is already there, in the background. */
export class EncryptionConverter {
  readonly #task: CoalescingTask;
  readonly #timer: NodeJS.Timeout;
  /** Counts the times that the parameter was set. A pass proves nothing if it was off meanwhile. */
  #switches = 0;
  /** Why the last pass left each of these holders' content plain. */
  readonly #failures = new Map<string, string>();

  constructor(private readonly parts: Parts) {
    this.#task = new CoalescingTask((signal) => this.#pass(signal), parts.log, "stored content could not be encrypted");
    parts.parameters.onSave((tx, { encryptFileStore, encryptStore }) => {
      if (encryptFileStore === undefined && encryptStore === undefined) return;
      this.#switches++;
      tx.delete(encryptedMark, "all");
      tx.afterCommit(this.#task.start);
    });
    parts.tree.onChange((tx, { before }) => {
      if (before && this.#failures.has(before.id)) tx.afterCommit(this.#task.start);
    });
    this.#timer = setInterval(this.#task.start, retryMs);
    this.#task.start();
  }

  /** What keeps it from finishing, if anything does. */
  get problem(): string {
    const [first] = this.#failures;
    if (!first || !this.parts.contents.encrypts) return "";
    const [id, why] = first;
    return `${quote(this.parts.tree.get(this.parts.store, id)?.name ?? id)} could not be encrypted: ${why}`;
  }

  close(): Promise<void> {
    clearInterval(this.#timer);
    return this.#task.close();
  }

  async #pass(signal: AbortSignal): Promise<void> {
    const { store, contents, uploads, log } = this.parts;
    if (!contents.encrypts || store.get(encryptedMark, "all")) return;
    const switches = this.#switches;
    await uploads.discardPlain();
    this.#failures.clear();
    const remaining = store.scan(holders, { prefix: "" });
    const work = async (): Promise<void> => {
      for await (const [key, content] of remaining) {
        if (signal.aborted || !contents.encrypts) return;
        const resourceId = lastPart(key);
        await this.#encrypt(resourceId, content, signal).catch((error: unknown) => {
          this.#failures.set(resourceId, toVoltError(error).message);
          if (!signal.aborted) log.warn({ err: error, resourceId }, "a file could not be encrypted");
        });
      }
    };
    const ends = await Promise.allSettled(Array.from({ length: filesAtOnce }, work));
    for (const end of ends) if (end.status === "rejected") throw end.reason;
    signal.throwIfAborted();
    // A backup or a reader can keep a plain file that was deleted before its turn.
    for (const [name] of await collect(store.scan(sweepCandidates, { prefix: "" })))
      while (store.get(sweepCandidates, name) !== undefined) await sleep(sweptMs, undefined, { signal });
    await contents.files.sweep.settled();
    const appended = await collect(store.scan(appendFiles, { prefix: "" }));
    if (this.#failures.size > 0) return;
    // A file was being appended to or copied during the pass.
    if (appended.some(([, { tail }]) => !tail)) return sleep(busyMs, undefined, { signal }).then(this.#task.start);
    await store.write((tx) => {
      if (switches !== this.#switches || !contents.encrypts) return;
      tx.put(encryptedMark, "all", true);
      tx.afterCommit(() => log.info("all stored content is encrypted"));
    });
  }

  async #encrypt(resourceId: string, content: Content, signal: AbortSignal): Promise<void> {
    const { store, contents, appends, versions } = this.parts;
    const name = fileNameOf(content);
    if (!store.get(referenceCounts, name)) return;
    const unpin = contents.files.pin(name);
    try {
      if (!content.file) await contents.encrypt(content, signal);
      else if (!store.get(appendFiles, name)?.tail && !(await versions.rewrite(resourceId, signal)))
        await appends.settle(resourceId, signal);
    } finally {
      unpin();
    }
  }
}

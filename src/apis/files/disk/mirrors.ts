import { failedPrecondition, quote, type VoltError } from "../../../base/errors.js";
import { type Change, difference } from "../../../core/resources/tree.js";
import { jsonTable } from "../../../core/store/table.js";
import type { Transaction } from "../../../core/store/transaction.js";
import { FolderMirror, type MirrorParts } from "./mirror.js";

/** The ids of the mirrored folders. */
const mirrorRoots = jsonTable<0>("mirrors");

/** Runs a FolderMirror for each mirrored folder, and keeps other changes to the tree from contradicting the disk. */
export class FolderMirrors {
  readonly #running = new Map<string, FolderMirror>();
  readonly #stopping = new Set<Promise<void>>();
  readonly #mirrorTransactions = new WeakSet<Transaction>();

  private constructor(private readonly parts: MirrorParts) {
    parts.tree.onChange((tx, change) => {
      if (!this.#mirrorTransactions.has(tx)) this.#guard(tx, change);
      this.#follow(tx, change);
    });
  }

  /** It does not wait for what changed on disk while the node was down. */
  static async open(parts: MirrorParts): Promise<FolderMirrors> {
    const mirrors = new FolderMirrors(parts);
    for await (const [id] of parts.store.scan(mirrorRoots, { prefix: "" })) mirrors.#start(id).note(id);
    return mirrors;
  }

  /** Resolves when one name in a folder, or all of the folder, matches the disk. */
  async refresh(rootId: string, folderId: string, name?: string): Promise<void> {
    await this.#running.get(rootId)?.refresh(folderId, name === undefined ? undefined : [name]);
  }

  /** Applies a mirror's pending changes, and returns the folders that are known to match the disk. */
  async catchUp(rootId: string, folderId: string): Promise<ReadonlySet<string>> {
    return (await this.#running.get(rootId)?.catchUp(folderId)) ?? new Set();
  }

  async close(): Promise<void> {
    for (const id of this.#running.keys()) this.#stop(id);
    await Promise.all(this.#stopping);
  }

  #start(id: string): FolderMirror {
    const mirror = new FolderMirror(this.parts, id, (tx) => this.#mirrorTransactions.add(tx));
    this.#running.set(id, mirror);
    return mirror;
  }

  #stop(id: string): void {
    const stopped = this.#running.get(id)?.close();
    this.#running.delete(id);
    if (!stopped) return;
    this.#stopping.add(stopped);
    void stopped.then(() => this.#stopping.delete(stopped));
  }

  #guard(tx: Transaction, { before, after, source }: Change): void {
    const refuse = (name: string, why: string): VoltError =>
      failedPrecondition(`${quote(name)} is on the node's disk, so ${why}`);
    if (source?.disk || source?.mirrored) throw refuse(source.name, "CopyResource cannot copy it");
    if (!after) return;
    const parents = difference(before?.parents, after.parents);
    if (before?.mirrored && (before.name !== after.name || parents.added.length + parents.removed.length > 0))
      throw refuse(before.name, "only there can it be renamed, moved or linked");
    for (const parent of parents.added.map((id) => this.parts.tree.get(tx, id)))
      if (parent?.disk || parent?.mirrored) throw refuse(parent.name, "it holds only files, written by file_path");
  }

  #follow(tx: Transaction, { before, after }: Change): void {
    if (before?.mirrored?.isFolder && !after) {
      tx.afterCommit(() => {
        for (const mirror of this.#running.values()) mirror.forget(before.id);
      });
    }
    const { id, disk } = after ?? before ?? {};
    if (!id || !disk?.mirrored) return;
    if (!after) {
      tx.delete(mirrorRoots, id);
      tx.afterCommit(() => this.#stop(id));
    } else if (!before) {
      tx.put(mirrorRoots, id, 0);
      tx.afterCommit(() => this.#start(id));
    } else if (before.owner !== after.owner) tx.afterCommit(() => this.#running.get(id)?.note(id));
  }
}

import { Action } from "../../../base/actions.js";
import { onAbort } from "../../../base/async/abort.js";
import type { Core } from "../../../core/core.js";
import type { ResourceRecord } from "../../../core/resources/record.js";
import type { Change } from "../../../core/resources/tree.js";
import type { Transaction } from "../../../core/store/transaction.js";
import type { Caller } from "../../../rpc/route.js";

export interface Follower {
  readonly caller: Caller;
  /** With `isDeep`, what is below the path may have changed too. */
  note(path: string, isDeep: boolean): void;
}

/** Tells each follower of a folder which paths below it have changed, of those that it may see. */
export class Followers {
  readonly #byFolder = new Map<string, Set<Follower>>();

  constructor(private readonly parts: Pick<Core, "store" | "tree" | "policy">) {
    parts.tree.onChange((tx, change) => this.#onChange(tx, change));
  }

  /** Once this resolves, every change that a reader of the store does not see yet will be noted. */
  async add(folderId: string, follower: Follower, signal: AbortSignal): Promise<void> {
    const all = this.#byFolder.get(folderId) ?? new Set();
    this.#byFolder.set(folderId, all.add(follower));
    onAbort(signal, () => all.delete(follower) && all.size === 0 && this.#byFolder.delete(folderId));
    await this.parts.store.write(() => {});
  }

  #onChange(tx: Transaction, { before, after }: Change): void {
    if (this.#byFolder.size === 0) return;
    const { store, tree } = this.parts;
    const id = (after ?? before)?.id ?? "";
    const isDeep =
      before?.name !== after?.name ||
      before?.parents !== after?.parents ||
      before?.kinds.join() !== after?.kinds.join();
    // Found now, from the committed state: after this commit its place and its rules may be gone.
    const earlier = before && isDeep ? this.#placesOf(tree.get(store, id)) : [];
    tx.afterCommit(() => {
      for (const [follower, path] of [...earlier, ...this.#placesOf(tree.get(store, id))]) follower.note(path, isDeep);
    });
  }

  #placesOf(record: ResourceRecord | undefined): [Follower, string][] {
    const { store, tree, policy } = this.parts;
    if (!record) return [];
    const ancestors = [...tree.ancestors(store, record).keys()];
    return ancestors.flatMap((folderId) => {
      const followers = [...(this.#byFolder.get(folderId) ?? [])];
      const chains = followers.length > 0 ? this.#chainsTo(folderId, record) : [];
      return chains.flatMap((chain) =>
        followers
          .filter(({ caller }) => chain.every((each) => policy.permits(store, caller, Action.read, each)))
          .map((follower): [Follower, string] => [follower, chain.map(({ name }) => name).join("/")]),
      );
    });
  }

  /** The resources from below the folder down to the record. A folder with several parents is left out of a sync, so nothing below it counts. */
  #chainsTo(folderId: string, record: ResourceRecord): ResourceRecord[][] {
    const { store, tree } = this.parts;
    return record.parents.flatMap((parentId) => {
      const chain = [record];
      for (let id: string | undefined = parentId; id !== folderId; ) {
        const folder: ResourceRecord | undefined = id === undefined ? undefined : tree.get(store, id);
        if (folder?.parents.length !== 1) return [];
        chain.unshift(folder);
        id = folder.parents[0];
      }
      return [chain];
    });
  }
}

import type { Transaction } from "./transaction.js";

/** A key as it is on disk, and its new bytes. With none it is deleted. */
export type RawChange = readonly [key: string, bytes: Buffer | undefined];

/** What keeps a store in step with those of a pool's other members. */
export interface Sharing {
  /** Refuses a transaction that changes what a pool cannot keep. */
  check(tx: Transaction): void;
  /**
   * Has the pool take the group's changes. False if they were based on stale records.
   * `onlyReads` says that a writer has changed nothing, so that its answer rests on what it read alone.
   */
  agree(group: Transaction, onlyReads: boolean): Promise<boolean>;
  /** Runs `attempt` until it returns true, and brings the store up to date in between. */
  contend(attempt: () => Promise<boolean>): Promise<void>;
}

/** Called with another member's change to a record, before it is committed here. It cannot refuse it, and must write nothing. */
export type Follower<V> = (tx: Pick<Transaction, "afterCommit">, before: V | undefined, after: V | undefined) => void;

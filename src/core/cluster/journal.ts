import { CoalescingTask } from "../../base/async/coalescing-task.js";
import { SerialQueue } from "../../base/async/serial-queue.js";
import { Code, hasCode, messageOf, VoltError } from "../../base/errors.js";
import type { RawChange, Sharing } from "../store/sharing.js";
import type { Store } from "../store/store.js";
import { everything } from "../store/table.js";
import type { Transaction } from "../store/transaction.js";
import { type Checkpoint, Checkpoints, decodeChanges, encodeChanges } from "./checkpoints.js";
import { beginning, type JournalPosition, Ledger } from "./ledger.js";
import { positions } from "./position.js";
import { NatsStream } from "./stream.js";

/** Which records are the pool's. Each takes a key as it is on disk, or a table's prefix. */
export interface TablePlacement {
  isShared(key: string): boolean;
  /** Throws for what a member may not keep at all. */
  requireKept(key: string): void;
  /** Whether a change there must be taken even when the pool is full. */
  isEssential(key: string): boolean;
}

const lost = new VoltError(
  Code.DataLoss,
  "NATS lacks records of the pool that this member has seen; restore JetStream from a backup, or to go on from what it has, empty each member's data folder",
);
/** Of a checkpoint, in one commit, while the member does not serve yet. */
const changesPerCommit = 4096;

/**
 * The pool's records are a ledger of transactions, and each member's store is a replica of their result. A transaction counts
 * once it is in the ledger. If another member's came first, it is run again on top of that.
 * A member that has seen more entries than JetStream holds takes no change and does not start. One that returns only
 * after the others have purged that part of the journal cannot tell, and takes their checkpoint.
 */
export class Journal implements Sharing {
  /** Called with other members' changes, once they are in the store. */
  onChanges: (changes: readonly RawChange[]) => void = () => {};
  readonly #ledger: Ledger<null>;
  readonly #checkpoints: Checkpoints;
  readonly #reading = new SerialQueue();
  readonly #following: CoalescingTask;
  readonly #checkpointing: CoalescingTask;
  #nextCatchUp: Promise<void> | undefined;
  #stopWatching: (() => void) | undefined;
  #lastLoggedCause = "";
  /** Why JetStream has no room for the current writers. They are run again, and only the essential ones pass. */
  #full: unknown;

  constructor(
    private readonly stream: NatsStream,
    private readonly store: Store,
    private readonly placement: TablePlacement,
  ) {
    const { log } = stream.jetStream.bus;
    this.#ledger = new Ledger(stream, lost);
    this.#checkpoints = new Checkpoints(new NatsStream(stream.jetStream, "checkpoints"), stream);
    this.#following = new CoalescingTask(() => this.#follow(), log, "the pool's records could not be followed");
    this.#checkpointing = new CoalescingTask(
      () => this.#checkpoints.writeIfDue(this.position, () => this.#sharedRecords()),
      log,
      "a checkpoint of the pool's records could not be written",
    );
  }

  /** The last entry that the store has. */
  get position(): JournalPosition {
    return this.store.get(positions, "")?.place ?? beginning;
  }

  /** Resolves when the store has all that the pool has. */
  async open(): Promise<void> {
    await Promise.all([this.stream.ensure(this.stream.jetStream.replicas), this.#checkpoints.open()]);
    // Marks the folder as a member's, before it has any of the pool's records.
    await this.#absorb(this.position, [], this.position);
    if (this.position.sequence === 0) await this.#loadCheckpoint();
    await this.catchUp();
    this.store.sharing = this;
  }

  /** Keeps up by itself from now on. Call it when all who follow the store are listening. */
  start(): Promise<void> {
    this.#stopWatching = this.#ledger.watch(this.#following.start);
    return this.catchUp();
  }

  /** Resolves when the store has all that was written before now. Concurrent callers share one read. */
  catchUp(): Promise<void> {
    this.#nextCatchUp ??= this.#reading.run(() => {
      this.#nextCatchUp = undefined;
      return this.#read();
    });
    return this.#nextCatchUp;
  }

  check(tx: Transaction): void {
    for (const { prefix } of tx.changes.keys()) this.placement.requireKept(prefix);
    if (this.#full && !this.#isEssential(tx)) throw this.#full;
  }

  async contend(attempt: () => Promise<boolean>): Promise<void> {
    this.#full = undefined;
    await this.#ledger.retryOnConflict(attempt, () => this.catchUp());
  }

  /** Lets the pool's records claim room before a wire does. */
  reserveAhead(bytes: number): Promise<void> {
    return this.#checkpoints.reserveAhead(bytes);
  }

  async agree(group: Transaction, onlyReads: boolean): Promise<boolean> {
    const changes = this.#sharedChanges(group);
    if (changes.length === 0)
      // Without NATS, what the member knows is the best answer that there is.
      return !onlyReads || !(await this.#ledger.from(this.position.sequence + 1, 0).catch(() => undefined));
    const body = encodeChanges(changes);
    try {
      const bytes = this.stream.sizeOf(body.length);
      await this.#checkpoints.makeRoom(bytes, Boolean(this.#full), this.position, () => this.#sharedRecords());
    } catch (error) {
      if (this.#full || !hasCode(error, Code.ResourceExhausted)) throw error;
      this.#full = error;
      return false;
    }
    const position = await this.#ledger.append(this.position, null, body, true);
    if (!position) return false;
    group.put(positions, "", this.#positionAt(position));
    const stride = Math.ceil(this.stream.jetStream.bus.limits.poolCheckpointEntries / 8);
    if (Math.floor(position.sequence / stride) > Math.floor(this.position.sequence / stride))
      group.afterCommit(this.#checkpointing.start);
    return true;
  }

  async close(): Promise<void> {
    this.#stopWatching?.();
    await Promise.all([this.#following.close(), this.#checkpointing.close(), this.#reading.settled()]);
  }

  #sharedChanges(tx: Transaction): RawChange[] {
    return [...tx.changes]
      .filter(([{ prefix }]) => this.placement.isShared(prefix))
      .flatMap(([table, changed]) =>
        [...changed].map(
          ([key, value]): RawChange => [table.prefix + key, value === undefined ? value : table.encode(value)],
        ),
      );
  }

  /** Whether it revokes something, or leaves the records no larger. */
  #isEssential(tx: Transaction): boolean {
    const changes = this.#sharedChanges(tx);
    if (changes.some(([key, bytes]) => bytes && this.placement.isEssential(key))) return true;
    const sizeOf = (key: string, bytes: Buffer | undefined): number => (bytes ? key.length + bytes.length : 0);
    const growth = changes.map(([key, bytes]) => sizeOf(key, bytes) - sizeOf(key, this.store.get(everything, key)));
    return growth.reduce((sum, bytes) => sum + bytes, 0) <= 0;
  }

  /** Logs each cause once, however long it lasts. The loss of NATS has a line of its own. */
  async #follow(): Promise<void> {
    const { bus } = this.stream.jetStream;
    if (!bus.isConnected) return;
    try {
      await this.catchUp();
      this.#lastLoggedCause = "";
    } catch (error) {
      const cause = messageOf(error);
      const level = hasCode(error, Code.DataLoss) ? "error" : "warn";
      if (cause !== this.#lastLoggedCause && bus.isConnected)
        bus.log[level]({ cause }, "this member is behind the pool");
      this.#lastLoggedCause = cause;
    }
  }

  async #read(): Promise<void> {
    for (;;) {
      const position = this.position;
      const entry = await this.#ledger.after(position);
      if (!entry) return;
      const body = entry.base.id === position.id ? await entry.body() : undefined;
      if (body) await this.#absorb(position, decodeChanges(body), entry.position);
      else if (!(await this.#loadCheckpoint()) && this.position.id === position.id) throw lost;
    }
  }

  /** False if there is none that is ahead. A member that serves takes it in one step, so that no call sees half of it. */
  async #loadCheckpoint(): Promise<boolean> {
    const position = this.position;
    const checkpoint = await this.#lastCheckpoint();
    if (!checkpoint || checkpoint.head.at.sequence <= position.sequence) return false;
    let changes: RawChange[] = [];
    for await (const change of this.#checkpoints.changesFrom(this.#sharedRecords(), checkpoint)) {
      if (changes.push(change) < changesPerCommit || this.#stopWatching) continue;
      await this.#absorb(position, changes, position);
      changes = [];
    }
    await this.#absorb(position, changes, checkpoint.head.at);
    return true;
  }

  /** A loss of power can truncate the journal and leave a later checkpoint. With no journal at all, the pool must not begin anew. */
  async #lastCheckpoint(): Promise<Checkpoint | undefined> {
    let checkpoint = await this.#checkpoints.last();
    while (checkpoint && (await this.#ledger.lacks(checkpoint.head.at)) && (await this.#ledger.last()))
      checkpoint = await this.#checkpoints.before(checkpoint);
    return checkpoint;
  }

  /** Does nothing if the store has moved on from `base`, by a write of its own. */
  #absorb(base: JournalPosition, changes: readonly RawChange[], position: JournalPosition): Promise<void> {
    return this.store.absorb(changes, (tx) => {
      if (this.position.id !== base.id) return false;
      tx.put(positions, "", this.#positionAt(position));
      tx.afterCommit(() => this.onChanges(changes));
      return true;
    });
  }

  #positionAt(position: JournalPosition): { poolName: string; place: JournalPosition } {
    return { poolName: this.stream.jetStream.bus.poolName, place: position };
  }

  async *#sharedRecords(): AsyncIterable<[string, Buffer]> {
    for await (const record of this.store.scan(everything, { prefix: "" }))
      if (this.placement.isShared(record[0])) yield record;
  }
}

import { Code, hasCode, unavailable, VoltError } from "../../base/errors.js";
import type { RawChange } from "../store/sharing.js";
import { compareKeys } from "../store/table.js";
import { randomId } from "./bus.js";
import { joinFields, splitFields } from "./fields.js";
import { beginning, type JournalPosition, Ledger, type LedgerEntry } from "./ledger.js";
import type { NatsStream } from "./stream.js";

/** Every shared record, as of a position in the journal or later. Its body lists the pieces of each part. */
export type Checkpoint = LedgerEntry<{ readonly at: JournalPosition; readonly label: string; readonly parts: number }>;

type Records = AsyncIterable<[key: string, bytes: Buffer]>;

const partBytes = 256 * 1024;
/** About as many entries as fill one part, so that a large pool writes checkpoints less often. */
const entriesPerPart = 256;

/** A record's bytes are never empty, so that stands for a deletion. */
export function encodeChanges(changes: readonly RawChange[]): Buffer {
  return joinFields(changes.flatMap(([key, bytes]) => [key, bytes ?? ""]));
}

export function decodeChanges(body: Buffer): RawChange[] {
  return splitFields(body).flatMap((key, index, fields): RawChange[] =>
    index % 2 ? [] : [[String(key), fields[index + 1]?.length ? fields[index + 1] : undefined]],
  );
}

async function* partsOf(records: Records): AsyncIterable<Buffer> {
  let part: RawChange[] = [];
  let bytes = 0;
  for await (const record of records) {
    part.push(record);
    bytes += record[0].length + record[1].length;
    if (bytes < partBytes) continue;
    yield encodeChanges(part);
    part = [];
    bytes = 0;
  }
  yield encodeChanges(part);
}

/** Copies of all records, which let the journal's oldest entries be purged. */
export class Checkpoints {
  readonly #ledger: Ledger<Checkpoint["head"]>;

  /** In a stream of their own, where no entry of the journal can come between. */
  constructor(
    private readonly stream: NatsStream,
    private readonly journal: NatsStream,
  ) {
    this.#ledger = new Ledger(stream, new VoltError(Code.DataLoss, "JetStream has lost the last checkpoint"));
  }

  open(): Promise<void> {
    return this.stream.ensure(this.stream.jetStream.replicas);
  }

  last(): Promise<Checkpoint | undefined> {
    return this.#ledger.last();
  }

  /** The one before, if it is still kept. */
  async before({ base }: Checkpoint): Promise<Checkpoint | undefined> {
    const found = base.sequence > 0 ? await this.#ledger.from(base.sequence) : undefined;
    return found?.position.id === base.id ? found : undefined;
  }

  /** Writes one if the last is old enough. The journal is kept from the one before, for members that are a little behind. */
  async writeIfDue(at: JournalPosition, records: () => Records): Promise<void> {
    const last = await this.last();
    const entries = Math.max(
      this.stream.jetStream.bus.limits.poolCheckpointEntries,
      ((last?.head.parts ?? 1) - 1) * entriesPerPart,
    );
    if (at.sequence - (last?.head.at.sequence ?? 0) < entries) return;
    if (!(await this.#write(at, records, last)) || !last) return;
    await Promise.all([
      this.journal.purgeBefore(last.head.at.sequence),
      this.stream.purgeBefore(last.base.sequence + 1),
    ]);
  }

  /**
   * Makes room for an entry of the journal, or throws RESOURCE_EXHAUSTED. An ordinary entry must also leave room for a
   * checkpoint. So the journal can always be emptied, and a deletion or a revocation (`isEssential`) always fits.
   */
  async makeRoom(bytes: number, isEssential: boolean, at: JournalPosition, records: () => Records): Promise<void> {
    const journal = this.journal.reservation;
    const own = this.stream.reservation;
    const nextBytes = (): number => own.usedBytes + journal.usedBytes + bytes;
    if (journal.fits(bytes, isEssential) && (isEssential || own.fits(nextBytes()))) return;
    const reserve = async (): Promise<void> => {
      await Promise.all([journal.refresh(), own.refresh()]);
      if (!isEssential) await own.require(nextBytes());
      await journal.require(bytes, isEssential);
    };
    await reserve().catch(async (error: unknown) => {
      if (!hasCode(error, Code.ResourceExhausted)) throw error;
      await this.#compact(at, records);
      await reserve();
    });
  }

  /** Has JetStream keep this many bytes free for the journal, and as many for checkpoints, if it can. */
  async reserveAhead(bytes: number): Promise<void> {
    await Promise.allSettled([this.journal, this.stream].map(({ reservation }) => reservation.require(bytes)));
  }

  /** What turns a member's records, which must come in the order of their keys, into the checkpoint's. */
  async *changesFrom(own: Records, checkpoint: Checkpoint): AsyncIterable<RawChange> {
    const iterator = own[Symbol.asyncIterator]();
    const advance = async (): Promise<[string, Buffer] | undefined> => (await iterator.next()).value;
    try {
      let held = await advance();
      for await (const [key, bytes] of this.#recordsOf(checkpoint)) {
        for (; held && held[0] !== key && compareKeys(held[0], key) < 0; held = await advance())
          yield [held[0], undefined];
        if (held?.[0] !== key || !bytes?.equals(held[1])) yield [key, bytes];
        if (held?.[0] === key) held = await advance();
      }
      for (; held; held = await advance()) yield [held[0], undefined];
    } finally {
      await iterator.return?.();
    }
  }

  /** Leaves one checkpoint, and the journal's last entry. There may be room for only one member to do so. */
  #compact(at: JournalPosition, records: () => Records): Promise<void> {
    return this.stream.jetStream.withLock("compaction", async () => {
      const last = await this.last();
      await this.stream.purgeBefore((last?.base.sequence ?? 0) + 1);
      if (at.sequence <= (last?.head.at.sequence ?? 0) || !(await this.#write(at, records, last))) return;
      await Promise.all([
        this.journal.purgeBefore(at.sequence),
        this.stream.purgeBefore((last?.position.sequence ?? 0) + 1),
      ]);
    });
  }

  /** False if another member's came first. */
  async #write(at: JournalPosition, records: () => Records, last: Checkpoint | undefined): Promise<boolean> {
    // Half of a checkpoint would only take up room, so all of it is reserved first.
    let totalBytes = 0;
    for await (const part of partsOf(records())) totalBytes += this.stream.sizeOf(part.length);
    await this.stream.reservation.refresh();
    await this.stream.reservation.require(totalBytes, true);
    const label = randomId();
    const parts: number[][] = [];
    for await (const part of partsOf(records()))
      parts.push(await this.stream.putPieces(part, `${label} ${parts.length}`));
    const head = { at, label, parts: parts.length };
    return Boolean(
      await this.#ledger.append(last?.position ?? beginning, head, Buffer.from(JSON.stringify(parts)), true),
    );
  }

  async *#recordsOf({ head, body }: Checkpoint): AsyncIterable<RawChange> {
    const required = (bytes: Buffer | undefined): Buffer => {
      if (bytes) return bytes;
      throw unavailable("the pool's checkpoint was replaced while it was read; try again");
    };
    for (const [index, pieces] of (JSON.parse(String(required(await body()))) as number[][]).entries())
      yield* decodeChanges(required(await this.stream.getPieces(pieces, `${head.label} ${index}`)));
  }
}

import { Code, VoltError } from "../errors.js";
import type { RawChange } from "../store/sharing.js";
import { compareKeys } from "../store/table.js";
import { randomId } from "./bus.js";
import { joinFields, splitFields } from "./fields.js";
import { beginning, type Entry, Ledger, type Place } from "./ledger.js";
import type { Stream } from "./stream.js";

/** Every shared record, as of a place in the journal or later. Its body lists the pieces of each part. */
export type Checkpoint = Entry<{ readonly at: Place; readonly label: string; readonly parts: number }>;

type Records = AsyncIterable<[key: string, bytes: Buffer]>;

const partBytes = 256 * 1024;
/** About as many entries as are the size of one part. A large pool then writes a checkpoint no more often than pays. */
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

/** Copies of all records, which let the journal forget its start. */
export class Checkpoints {
  readonly #ledger: Ledger<Checkpoint["head"]>;

  /** In a stream of their own, where no entry of the journal can come between. */
  constructor(
    private readonly stream: Stream,
    private readonly journal: Stream,
  ) {
    this.#ledger = new Ledger(stream, new VoltError(Code.DataLoss, "JetStream has lost the last checkpoint"));
  }

  open(): Promise<void> {
    return this.stream.ensure(this.stream.engine.replicas);
  }

  last(): Promise<Checkpoint | undefined> {
    return this.#ledger.last();
  }

  /** The one before, if it is still kept. */
  async before({ base }: Checkpoint): Promise<Checkpoint | undefined> {
    const found = base.sequence > 0 ? await this.#ledger.from(base.sequence) : undefined;
    return found?.place.id === base.id ? found : undefined;
  }

  /** Writes one if the last is old enough. The journal is kept from the one before, for members that are a little behind. */
  async writeIfDue(at: Place, records: () => Records): Promise<void> {
    const [last, label] = [await this.last(), randomId()];
    const entries = Math.max(
      this.stream.engine.bus.limits.poolCheckpointEntries,
      ((last?.head.parts ?? 1) - 1) * entriesPerPart,
    );
    if (at.sequence - (last?.head.at.sequence ?? 0) < entries) return;
    const parts: number[][] = [];
    let [part, bytes]: [RawChange[], number] = [[], 0];
    const store = async (): Promise<void> => {
      parts.push(await this.stream.putPieces(encodeChanges(part), `${label} ${parts.length}`));
      [part, bytes] = [[], 0];
    };
    for await (const record of records()) {
      part.push(record);
      bytes += record[0].length + record[1].length;
      if (bytes >= partBytes) await store();
    }
    await store();
    const [head, body] = [{ at, label, parts: parts.length }, Buffer.from(JSON.stringify(parts))];
    if (!(await this.#ledger.append(last?.place ?? beginning, head, body)) || !last) return;
    await Promise.all([
      this.journal.purgeBefore(last.head.at.sequence),
      this.stream.purgeBefore(last.base.sequence + 1),
    ]);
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

  async *#recordsOf({ head, body }: Checkpoint): AsyncIterable<RawChange> {
    const required = (bytes: Buffer | undefined): Buffer => {
      if (bytes) return bytes;
      throw new VoltError(Code.Unavailable, "the pool's checkpoint was replaced while it was read; try again");
    };
    for (const [index, pieces] of (JSON.parse(String(required(await body()))) as number[][]).entries())
      yield* decodeChanges(required(await this.stream.getPieces(pieces, `${head.label} ${index}`)));
  }
}

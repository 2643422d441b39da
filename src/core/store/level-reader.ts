import { type Database, failScan } from "./database.js";
import type { SharedSnapshot } from "./shared-snapshot.js";
import type { Range, Reader, Table } from "./table.js";
import type { ValueCipher } from "./value-cipher.js";

const scanBatchSize = 256;

/** Reads LevelDB with no cache, as of the snapshot that `snapshotNow` gives, or else as it is. */
export class LevelReader implements Reader {
  constructor(
    private readonly database: Database,
    private readonly cipher: ValueCipher,
    private readonly snapshotNow: () => SharedSnapshot | undefined,
  ) {}

  get<V>(table: Table<V>, key: string): V | undefined {
    const bytes = this.bytesAt(table, table.prefix + key);
    return bytes && table.decode(bytes);
  }

  /** Decrypted, unless the table is raw. */
  bytesAt(table: Table<unknown>, diskKey: string): Buffer | undefined {
    const { level } = this.database.requireOpen();
    const snapshot = this.snapshotNow()?.snapshot;
    // classic-level 3.0.0 writes a string key into a buffer that it reuses, and cuts the key unnoticed if a character
    // of several bytes lies across that buffer's end.
    const isAscii = Buffer.byteLength(diskKey) === diskKey.length;
    const bytes =
      isAscii && !snapshot
        ? level.getSync(diskKey)
        : level.getSync<Buffer, Buffer>(Buffer.from(diskKey), { keyEncoding: "buffer", ...(snapshot && { snapshot }) });
    return !bytes || table.isRaw ? bytes : this.cipher.fromDisk(diskKey, bytes);
  }

  async *scan<V>(table: Table<V>, { prefix, after, limit }: Range): AsyncIterable<[string, V]> {
    const { level, readers } = this.database.requireOpen();
    const first = Buffer.from(table.prefix + prefix);
    const shared = this.snapshotNow()?.hold();
    const iterator = level.iterator<Buffer, Buffer>({
      keyEncoding: "buffer",
      ...(after?.startsWith(prefix) ? { gt: Buffer.from(table.prefix + after) } : { gte: first }),
      // No UTF-8 text has this byte.
      lt: Buffer.concat([first, Buffer.of(0xff)]),
      limit: limit ?? Number.POSITIVE_INFINITY,
      ...(shared && { snapshot: shared.snapshot }),
    });
    readers.add(iterator);
    try {
      for (;;) {
        const batch = await iterator.nextv(scanBatchSize).catch(failScan);
        if (batch.length === 0) return;
        for (const [keyBytes, bytes] of batch) {
          const key = keyBytes.toString("utf8", table.prefix.length);
          yield [key, table.decode(table.isRaw ? bytes : this.cipher.fromDisk(table.prefix + key, bytes))];
        }
      }
    } finally {
      await iterator.close().finally(() => readers.delete(iterator));
      shared?.release();
    }
  }
}

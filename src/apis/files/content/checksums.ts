// A plain file's SHA-256 verifies only all of it, so the store also has a CRC-32 for each span of 64 KiB. A record
// holds those of 256 spans, after the number of bytes that they cover. Each number has four bytes, big-endian.

import { crc32 } from "node:zlib";
import { asBuffer } from "../../../base/buffers.js";
import { bytesTable, keyOf, type Reader, sortable } from "../../../core/store/table.js";
import type { Transaction } from "../../../core/store/transaction.js";

/** By the file's name and the record's number. A file of one span has none, and is always read whole. */
export const checksumRecords = bytesTable("content-checksums");
export const spanBytes = 64 * 1024;
const spansPerRecord = 256;
const recordBytes = spansPerRecord * spanBytes;

const recordKey = (name: string, index: number): string => keyOf(name, sortable(index));
const coverageOf = (record: Uint8Array | undefined): number =>
  record && record.length >= 4 ? asBuffer(record).readUInt32BE(0) : 0;

/** The checksums of a part of a file, from `start` to `end`. */
export class Checksums {
  #savedEnd: number;

  constructor(
    private readonly start = 0,
    public end = start,
    private readonly sums: number[] = [],
  ) {
    this.#savedEnd = start;
  }

  /** Undefined unless the store has them for all of this range. */
  static load(reader: Pick<Reader, "get">, name: string, start: number, end: number): Checksums | undefined {
    const first = Math.floor(start / recordBytes);
    const loaded = new Checksums(first * recordBytes);
    for (let index = first; loaded.end < end; index++) {
      const record = loaded.end === index * recordBytes && reader.get(checksumRecords, recordKey(name, index));
      if (!record) return undefined;
      for (let at = 4; at + 4 <= record.length; at += 4) loaded.sums.push(asBuffer(record).readUInt32BE(at));
      loaded.end += coverageOf(record);
    }
    return loaded;
  }

  static delete(tx: Transaction, name: string): void {
    for (let index = 0; tx.get(checksumRecords, recordKey(name, index)); index++)
      tx.delete(checksumRecords, recordKey(name, index));
  }

  copy(): Checksums {
    const copy = new Checksums(this.start, this.end, [...this.sums]);
    copy.#savedEnd = this.#savedEnd;
    return copy;
  }

  update(block: Uint8Array): void {
    for (let at = 0; at < block.length; ) {
      const filled = this.end % spanBytes;
      const piece = block.subarray(at, at + spanBytes - filled);
      this.sums.push(crc32(piece, filled > 0 ? this.sums.pop() : 0));
      this.end += piece.length;
      at += piece.length;
    }
  }

  /** The whole spans that hold a range. */
  spansAround(start: number, end: number): [start: number, end: number] {
    return [start - (start % spanBytes), Math.min(this.end, Math.ceil(end / spanBytes) * spanBytes)];
  }

  /** Whether whole spans are as they were written. */
  match(position: number, spans: Uint8Array): boolean {
    for (let at = 0; at < spans.length; at += spanBytes)
      if (crc32(spans.subarray(at, at + spanBytes)) !== this.sums[(position + at - this.start) / spanBytes])
        return false;
    return true;
  }

  /** Stores what is new since the last save. A record that covers more, of a file that has grown, stays. */
  save(tx: Transaction, name: string): void {
    const { end } = this;
    if (end <= spanBytes) return;
    for (let index = Math.floor(this.#savedEnd / recordBytes); index * recordBytes < end; index++) {
      const coverage = Math.min(recordBytes, end - index * recordBytes);
      if (coverageOf(tx.get(checksumRecords, recordKey(name, index))) > coverage) continue;
      const numbers = [coverage, ...this.sums.slice(index * spansPerRecord, (index + 1) * spansPerRecord)];
      const record = Buffer.alloc(4 * numbers.length);
      for (const [at, number] of numbers.entries()) record.writeUInt32BE(number, 4 * at);
      tx.put(checksumRecords, recordKey(name, index), record);
    }
    tx.afterCommit(() => {
      this.#savedEnd = end;
    });
  }
}

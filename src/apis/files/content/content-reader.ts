import { createHash } from "node:crypto";
import { KeyedMutex } from "../../../base/async/keyed-mutex.js";
import { Code, systemCode, VoltError } from "../../../base/errors.js";
import type { Core } from "../../../core/core.js";
import type { Content } from "../../../core/resources/record.js";
import { blockSizer } from "../../../rpc/block-size.js";
import { Checksums, spanBytes } from "./checksums.js";
import { expectedHashOf, fileNameOf, referenceCounts } from "./records.js";
import type { StoredFile } from "./stored-file.js";

export function lost(content: Content, how: string): VoltError {
  return new VoltError(Code.DataLoss, `the stored content ${fileNameOf(content)} ${how}; upload the file again`);
}

/** Reads open content files, and yields no byte that has not been verified. */
export class ContentReader {
  /** For content that was stored without checksums, or whose checksums have been swept while it is read. */
  readonly #computed = new WeakMap<StoredFile, Checksums>();
  readonly #computing = new KeyedMutex();

  constructor(private readonly parts: Pick<Core, "store" | "limits">) {}

  /** An encrypted file verifies itself, apart from an appended segment that an unacknowledged one has replaced. */
  async *blocks(file: StoredFile, content: Content, start: number, end: number): AsyncIterable<Buffer> {
    if (start >= end) return;
    if (file.encrypted) {
      const isWholeAppended = content.file !== undefined && start === 0 && end === content.size;
      const blocks = this.#read(file, content, start, end, undefined);
      return yield* isWholeAppended ? matchingHash(blocks, content) : blocks;
    }
    if (content.size > spanBytes)
      return yield* this.#read(file, content, start, end, await this.#checksumsOf(file, content, start, end));
    const whole = await readExactly(file, content, 0, content.size);
    for await (const block of matchingHash([whole], content)) yield block.subarray(start, end);
  }

  async #checksumsOf(file: StoredFile, content: Content, start: number, end: number): Promise<Checksums> {
    const { store } = this.parts;
    const name = fileNameOf(content);
    const known = (): Checksums | undefined => this.#computed.get(file) ?? Checksums.load(store, name, start, end);
    const compute = async (): Promise<Checksums> => {
      const checksums = new Checksums();
      for await (const block of matchingHash(this.#read(file, content, 0, content.size, undefined), content))
        checksums.update(block);
      this.#computed.set(file, checksums);
      // If they cannot be stored, the next reader computes them again.
      await store.write((tx) => tx.get(referenceCounts, name) && checksums.save(tx, name)).catch(() => {});
      return checksums;
    };
    return known() ?? this.#computing.with(name, async () => known() ?? compute());
  }

  async *#read(
    file: StoredFile,
    content: Content,
    start: number,
    end: number,
    checksums: Checksums | undefined,
  ): AsyncIterable<Buffer> {
    const sizeAfter = blockSizer(this.parts.limits.downloadBlockBytes);
    async function readChecked(from: number, to: number): Promise<Buffer> {
      const [first, last] = checksums?.spansAround(from, to) ?? [from, to];
      const spans = await readExactly(file, content, first, last - first);
      if (checksums?.match(first, spans) === false) throw lost(content, "does not match its checksums");
      return spans.subarray(from - first, to - first);
    }
    function readFrom(position: number): Promise<Buffer> | undefined {
      if (position >= end) return undefined;
      const next = position + sizeAfter(position - start);
      // A block ends with a span if it can, so that none is read twice.
      const aligned = next - (next % spanBytes);
      const reading = readChecked(position, Math.min(aligned > position ? aligned : next, end));
      // The caller may have gone before it is awaited.
      reading.catch(() => {});
      return reading;
    }
    for (let position = start, next = readFrom(start); next; ) {
      const block = await next;
      position += block.length;
      // The disk works while this one is sent.
      next = readFrom(position);
      yield block;
    }
  }
}

async function readExactly(file: StoredFile, content: Content, position: number, length: number): Promise<Buffer> {
  const block = await file.read(position, length).catch((error: unknown) => {
    throw systemCode(error) === "EIO" ? lost(content, "cannot be read from the disk") : error;
  });
  if (block.length < length) throw lost(content, "is damaged");
  return block;
}

/** Throws before the last block, so it never yields all of a corrupt file. */
async function* matchingHash(blocks: AsyncIterable<Buffer> | Buffer[], content: Content): AsyncIterable<Buffer> {
  const expected = expectedHashOf(content);
  const hash = createHash("sha256");
  let size = 0;
  for await (const block of blocks) {
    hash.update(block);
    size += block.length;
    if (size === content.size && expected && hash.digest("hex") !== expected)
      throw lost(content, "does not match its hash");
    yield block;
  }
}

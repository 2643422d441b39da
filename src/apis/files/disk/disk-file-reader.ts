import { createHash } from "node:crypto";
import type { BigIntStats } from "node:fs";
import type { FileHandle } from "node:fs/promises";
import { setTimeout as sleep } from "node:timers/promises";
import { Code, quote, VoltError } from "../../../base/errors.js";
import type { Limits } from "../../../base/limits.js";
import { StoredFile } from "../content/stored-file.js";
import type { FileEntry, FileReader } from "../location.js";
import { tagOf } from "./disk-listing.js";

/** An open file on disk, which other programs may change at any moment. */
export class DiskFileReader implements FileReader {
  readonly #file: StoredFile;
  #sha256: string | undefined;

  constructor(
    private readonly opened: { readonly handle: FileHandle; readonly stats: BigIntStats },
    readonly entry: FileEntry,
    private readonly limits: Limits,
    private readonly signal: AbortSignal,
  ) {
    this.#file = new StoredFile(opened.handle);
  }

  continues(tag: string, growing: boolean): boolean {
    const [thatFile, thatState = ""] = tag.split(":");
    const [thisFile] = this.entry.tag.split(":");
    const hasGrown = thatFile === thisFile && Number.parseInt(thatState, 36) <= this.entry.size;
    return tag === this.entry.tag || (growing && hasGrown);
  }

  async *blocks(start: number, end: number): AsyncIterable<Buffer> {
    const hash = createHash("sha256");
    let position = start;
    for await (const block of this.#read(start, end)) {
      hash.update(block);
      position += block.length;
      if (position === end) await this.#confirm(start, end, hash.digest("hex"));
      yield block;
    }
  }

  async sha256(mayRead: boolean): Promise<string | undefined> {
    if (this.entry.size === 0) this.#sha256 = createHash("sha256").digest("hex");
    if (mayRead && !this.#sha256) for await (const _ of this.blocks(0, this.entry.size));
    return this.#sha256;
  }

  async changed(): Promise<void> {
    await sleep(this.limits.followPollMs, undefined, { signal: this.signal }).catch(() => this.signal.throwIfAborted());
  }

  close(): Promise<void> {
    return this.opened.handle.close();
  }

  async *#read(start: number, end: number): AsyncIterable<Buffer> {
    for (let position = start; position < end; position += this.limits.downloadBlockBytes) {
      this.signal.throwIfAborted();
      const length = Math.min(this.limits.downloadBlockBytes, end - position);
      const block = await this.#file.read(position, length);
      if (block.length < length) throw this.#changedMeanwhile();
      yield block;
    }
  }

  /** A file that was written to meanwhile may only have grown, as a log does. Reading the range again shows which. */
  async #confirm(start: number, end: number, sha256: string): Promise<void> {
    if (tagOf(await this.opened.handle.stat({ bigint: true })) !== this.entry.tag) {
      const again = createHash("sha256");
      for await (const block of this.#read(start, end)) again.update(block);
      if (again.digest("hex") !== sha256) throw this.#changedMeanwhile();
    }
    if (start === 0 && end === this.entry.size) this.#sha256 = sha256;
  }

  #changedMeanwhile(): VoltError {
    return new VoltError(Code.Aborted, `${quote(this.entry.name)} changed while it was being read; read it again`);
  }
}

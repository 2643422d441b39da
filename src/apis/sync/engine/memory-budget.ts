import { type Limits, overLimit } from "../../../base/limits.js";
import { NoRoomError } from "./failures.js";

/** The estimated memory of one thread's documents. */
export class MemoryBudget {
  readonly #bytesOf = new Map<object, number>();
  #bytes = 0;

  constructor(private readonly limits: Limits) {}

  get isEmpty(): boolean {
    return this.#bytes === 0;
  }

  requireRoom(moreBytes: number): void {
    // There are two threads.
    if (this.#bytes + moreBytes <= this.limits.maxLoadedDocumentBytes / 2) return;
    const { code, message } = overLimit(
      "the documents in use would take too much memory",
      this.limits,
      "maxLoadedDocumentBytes",
      "close some, or raise the limit",
    );
    throw new NoRoomError(code, message);
  }

  add(document: object, bytes: number): void {
    this.#bytesOf.set(document, (this.#bytesOf.get(document) ?? 0) + bytes);
    this.#bytes += bytes;
  }

  release(document: object): void {
    this.#bytes -= this.#bytesOf.get(document) ?? 0;
    this.#bytesOf.delete(document);
  }
}

import { createCipheriv, createDecipheriv, randomBytes } from "node:crypto";
import { invalid } from "../../base/errors.js";
import { type Limits, overLimit } from "../../base/limits.js";
import { compareKeys } from "../store/table.js";
import type { Found } from "./search.js";
import { storedBytesOf } from "./tree.js";

const nonceBytes = 12;
const tagBytes = 16;
/** Small enough for the official client, which takes 4 MiB in a message. */
const maxPageBytes = 3 * 1024 * 1024;

export interface PageRequest {
  /** 0 for everything in one answer. */
  readonly pageSize: number;
  readonly pageToken: string;
  /** What is being listed. A token is good for that alone. */
  readonly scope: string;
  /** At most this many over all pages, or 0. */
  readonly limit: number;
}

interface Page<T> {
  readonly records: T[];
  readonly nextPageToken: string;
}

/** Items in the order of their positions, from after one of those. */
export async function* inOrder<T>(
  items: readonly T[],
  positionOf: (item: T) => string,
  from: string | undefined,
): AsyncIterable<Found<string, T>> {
  const found = items.map((record) => ({ record, position: positionOf(record) }));
  yield* found
    .filter(({ position }) => from === undefined || compareKeys(position, from) > 0)
    .sort((a, b) => compareKeys(a.position, b.position));
}

interface Cursor<P> {
  readonly position: P;
  readonly sent: number;
}

/** Cuts lists into pages. A position can name folders that the caller may not read, so tokens are encrypted. */
export class Pager {
  constructor(
    private readonly key: Buffer,
    private readonly limits: Limits,
  ) {}

  /** For a list that had no limit before it had pages, and so still has none without them. */
  optionalPage<P, T extends object>(
    { pageSize, pageToken, ...filter }: Pick<PageRequest, "pageSize" | "pageToken">,
    list: (from: P | undefined) => AsyncIterable<Found<P, T>>,
    keep: (record: T) => boolean,
  ): Promise<Page<T>> {
    const request = { pageSize, pageToken, scope: JSON.stringify(filter), limit: 0 };
    return this.page(request, list, keep, Number.POSITIVE_INFINITY);
  }

  async page<P, T extends object>(
    { pageSize, pageToken, scope, limit }: PageRequest,
    list: (from: P | undefined) => AsyncIterable<Found<P, T>>,
    keep: (record: T) => boolean,
    maxBytes = this.limits.maxListBytes,
  ): Promise<Page<T>> {
    const from = pageToken ? this.#open<P>(pageToken, scope) : undefined;
    const records: T[] = [];
    let last = from?.position;
    let sent = from?.sent ?? 0;
    let bytes = 0;
    for await (const { record, position } of list(last)) {
      if (!keep(record)) continue;
      bytes += storedBytesOf(record);
      // Looking one ahead spares the caller an empty last page.
      const full = records.length === pageSize || (bytes > maxPageBytes && records.length > 0);
      if (pageSize > 0 && full) return { records, nextPageToken: this.#seal({ position: last, sent }, scope) };
      if (bytes > maxBytes)
        throw overLimit("the list is too long for one answer", this.limits, "maxListBytes", "set page_size");
      records.push(record);
      last = position;
      if (++sent === limit) break;
    }
    return { records, nextPageToken: "" };
  }

  #seal(cursor: Cursor<unknown>, scope: string): string {
    const nonce = randomBytes(nonceBytes);
    const cipher = createCipheriv("aes-256-gcm", this.key, nonce).setAAD(Buffer.from(scope));
    const sealed = Buffer.concat([cipher.update(JSON.stringify(cursor)), cipher.final()]);
    return Buffer.concat([nonce, cipher.getAuthTag(), sealed]).toString("base64url");
  }

  #open<P>(token: string, scope: string): Cursor<P> {
    try {
      const bytes = Buffer.from(token, "base64url");
      const decipher = createDecipheriv("aes-256-gcm", this.key, bytes.subarray(0, nonceBytes), {
        authTagLength: tagBytes,
      });
      decipher.setAAD(Buffer.from(scope)).setAuthTag(bytes.subarray(nonceBytes, nonceBytes + tagBytes));
      return JSON.parse(
        Buffer.concat([decipher.update(bytes.subarray(nonceBytes + tagBytes)), decipher.final()]).toString(),
      );
    } catch {
      throw invalid("page_token", "must come from the last answer to the same request");
    }
  }
}

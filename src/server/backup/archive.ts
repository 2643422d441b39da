// A backup is a line that names the format, then entries, then the SHA-256 of all before it. An entry is a byte for its
// kind, the lengths of its name and its body in four bytes each, big-endian, and then those two.
import { createHash } from "node:crypto";
import { open } from "node:fs/promises";
import { Code, VoltError } from "../../base/errors.js";

const kinds = ["about", "key", "record", "block", "missing", "end"] as const;

/**
 * "about" is JSON, and "key" is `node.key`. A "record" is one of the store's. A "block" is the next part of the
 * content file with that name, or of "databases/NAME", and "missing" names a file or a record that is lost or damaged.
 */
export interface ArchiveEntry {
  readonly kind: (typeof kinds)[number];
  readonly name: string;
  readonly body: Buffer;
}

export interface About {
  readonly id: string;
  readonly format: number;
  readonly timeMs: number;
}

const magic = Buffer.from("voltmesh backup 1\n");
const headBytes = 9;
const hashBytes = 32;
const blockBytes = 256 * 1024;
/** No record is larger: a document's version holds its whole state. */
const maxEntryBytes = 2 ** 30;

export async function* writeArchive(entries: AsyncIterable<ArchiveEntry>): AsyncIterable<Buffer> {
  const hash = createHash("sha256");
  let pieces: Buffer[] = [magic];
  let bytes = 0;
  function add({ kind, name, body }: ArchiveEntry): void {
    const head = Buffer.concat([Buffer.alloc(headBytes, kinds.indexOf(kind)), Buffer.from(name)]);
    head.writeUInt32BE(body.length, head.writeUInt32BE(head.length - headBytes, 1));
    pieces.push(head, body);
    bytes += head.length + body.length;
  }
  function* blocks(): Iterable<Buffer> {
    const joined = Buffer.concat(pieces);
    pieces = [];
    bytes = 0;
    hash.update(joined);
    for (let at = 0; at < joined.length; at += 2 * blockBytes) yield joined.subarray(at, at + 2 * blockBytes);
  }
  for await (const entry of entries) {
    add(entry);
    if (bytes >= blockBytes) yield* blocks();
  }
  add({ kind: "end", name: "", body: Buffer.of() });
  yield* blocks();
  yield hash.digest();
}

/** Throws unless the archive is whole, which is known only at its end. */
export async function* readArchive(source: AsyncIterable<Uint8Array>): AsyncIterable<ArchiveEntry> {
  const chunks = source[Symbol.asyncIterator]();
  const hash = createHash("sha256");
  let rest = Buffer.of();
  async function take(length: number): Promise<Buffer> {
    const pieces: Uint8Array[] = [rest];
    for (let bytes = rest.length; bytes < length; ) {
      const { done, value } = await chunks.next();
      if (done) throw badBackup("is cut short");
      pieces.push(value);
      bytes += value.length;
    }
    const all = pieces.length > 1 ? Buffer.concat(pieces) : rest;
    rest = all.subarray(length);
    hash.update(all.subarray(0, length));
    return all.subarray(0, length);
  }
  try {
    if (!(await take(magic.length)).equals(magic))
      throw new VoltError(Code.InvalidArgument, "that is not a backup that this voltmesh can read");
    for (;;) {
      const head = await take(headBytes);
      const kind = kinds[head.readUInt8(0)];
      const nameBytes = head.readUInt32BE(1);
      const bodyBytes = head.readUInt32BE(5);
      if (!kind || nameBytes + bodyBytes > maxEntryBytes) throw badBackup("is damaged");
      const both = await take(nameBytes + bodyBytes);
      if (kind === "end") break;
      yield { kind, name: both.toString("utf8", 0, nameBytes), body: both.subarray(nameBytes) };
    }
    const right = hash.copy().digest();
    if (!(await take(hashBytes)).equals(right)) throw badBackup("does not match its hash");
    if (rest.length > 0 || !(await chunks.next()).done) throw badBackup("has bytes after its end");
  } finally {
    await chunks.return?.();
  }
}

/** Whether a file begins as a backup does. */
export async function isArchive(path: string): Promise<boolean> {
  const handle = await open(path);
  const { buffer } = await handle.read(Buffer.alloc(magic.length)).finally(() => handle.close());
  return buffer.equals(magic);
}

export function badBackup(how: string): VoltError {
  return new VoltError(Code.DataLoss, `the backup ${how}`);
}

/** What a backup holds. */
export class BackupContents {
  about: About | undefined;
  records = 0;
  contentBytes = 0;
  /** Content files and records that were lost or damaged on the node. */
  readonly missing: string[] = [];

  add({ kind, name, body }: ArchiveEntry): void {
    if (kind === "record") this.records++;
    if (kind === "block") this.contentBytes += body.length;
    if (kind === "missing") this.missing.push(name);
    if (kind !== "about") return;
    try {
      this.about = JSON.parse(String(body)) as About;
    } catch {
      throw badBackup("is damaged");
    }
  }
}

import { createWriteStream, fstatSync, type Stats } from "node:fs";
import { type FileHandle, open, realpath, stat } from "node:fs/promises";
import { join } from "node:path";
import { pipeline } from "node:stream/promises";
import { getSystemErrorMap } from "node:util";
import type { Range } from "../../base/delta/chunks.js";
import { Code, failedPrecondition, invalid, quote, systemCode, VoltError } from "../../base/errors.js";
import { replaceFile } from "../../base/fs/disk.js";
import { brokenNameRule } from "../../base/fs/file-names.js";
import { noteSpentBuffer } from "../../base/spent-buffers.js";

const readBytes = 1024 * 1024;

/** Opens a file, or stdin for "-", now, so that a missing one is noticed before anything is made on the node. */
export async function readLocal(path: string): Promise<AsyncIterable<Uint8Array>> {
  if (path === "-") {
    // Node would read a folder as empty.
    if (fstatSync(0).isDirectory()) throw invalid("stdin", "is a folder, and one file is needed");
    return process.stdin;
  }
  const handle = await open(path, "r").catch(explain("read", path));
  if (!(await handle.stat()).isDirectory()) return handle.createReadStream({ highWaterMark: readBytes });
  await handle.close();
  throw invalid(path, "is a folder, and one file is needed; put -r takes a folder");
}

/** Replaces a file only once all of the new content is there. A device or a pipe is written directly. */
export async function writeLocal(path: string, content: AsyncIterable<Uint8Array>): Promise<void> {
  const existing = await statIfPresent(path);
  const writing =
    existing && !existing.isFile()
      ? pipeline(content, createWriteStream(path))
      : replaceFile(existing ? await realpath(path) : path, content, existing ? existing.mode & 0o777 : 0o666);
  await writing.catch(explain("write", path));
}

/**
 * Where a download goes: to `local`, or into it if it is a folder. There the node has chosen the name,
 * so it must be a plain one, and may replace a file only if the person typed that name too.
 */
export async function localTarget(local: string, name: string, typedByUser: boolean): Promise<string> {
  if (!(await statIfPresent(local))?.isDirectory()) return local;
  const rule = brokenRule(name);
  if (rule) throw invalid(`the name ${quote(name)}`, `${rule}, so give a LOCAL name for it`);
  const path = join(local, name);
  if (!typedByUser && (await statIfPresent(path)))
    throw new VoltError(Code.AlreadyExists, `${path} exists; give it as LOCAL to replace it`);
  return path;
}

/** Why a name chosen by the node is unsafe for a local file, or undefined if it is safe. */
function brokenRule(name: string): string | undefined {
  return /[/\\\p{Cc}]/u.test(name) ? "has a slash or a control character" : brokenNameRule(name);
}

export function statIfPresent(path: string): Promise<Stats | undefined> {
  return stat(path).catch((error: unknown) =>
    systemCode(error) === "ENOENT" ? undefined : explain("write", path)(error),
  );
}

/** For `catch`: rewords a system error, since Node.js's own message would name a temporary file. */
export function explain(verb: string, path: string): (error: unknown) => never {
  return (error) => {
    const words = getSystemErrorMap().get((error as NodeJS.ErrnoException).errno ?? 0)?.[1];
    throw words ? failedPrecondition(`cannot ${verb} ${path}: ${words}`) : error;
  };
}

/** Throws ABORTED if the file has become too short. */
export async function* readRange(
  handle: FileHandle,
  { offset, length }: Range,
  name: string,
  signal?: AbortSignal,
): AsyncIterable<Uint8Array> {
  async function readFrom(position: number): Promise<Uint8Array> {
    const buffer = Buffer.allocUnsafe(Math.min(readBytes, offset + length - position));
    noteSpentBuffer(buffer.length);
    const { bytesRead } = await handle.read(buffer, 0, buffer.length, position).catch(explain("read", name));
    if (bytesRead === 0) throw new VoltError(Code.Aborted, `${name} changed while it was being read`);
    return buffer.subarray(0, bytesRead);
  }
  let next: Promise<Uint8Array> | undefined;
  for (let position = offset; position < offset + length; ) {
    signal?.throwIfAborted();
    const block: Uint8Array = await (next ?? readFrom(position));
    position += block.length;
    // The disk works while this one is used. The caller may have gone before it is awaited.
    next = position < offset + length ? readFrom(position) : undefined;
    next?.catch(() => {});
    yield block;
  }
}

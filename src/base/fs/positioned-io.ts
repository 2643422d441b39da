// Reads and writes at a position. On Linux the bulk of a large file bypasses the page cache: filling that costs more
// than the transfer, and would push out the store and all else that a small device has cached.
import { closeSync, constants, openSync, read, write } from "node:fs";
import type { FileHandle } from "node:fs/promises";
import { promisify } from "node:util";
import { noteSpentBuffer } from "../spent-buffers.js";

const MiB = 2 ** 20;
const pageBytes = 4096;
/** So much of a file's beginning is cached as usual. */
const cachedBytes = 32 * MiB;
/** A direct transfer waits for the disk, which is worth it only for a large block. */
const minDirectBytes = MiB / 2;
const maxDirectBytes = MiB;
const maxDirectAtOnce = 4;
const readFrom = promisify(read);
const writeTo = promisify(write);

const idleBuffers: Buffer[] = [];
let directAtOnce = 0;
/** Files for which it has failed, as on a file system that lacks it. */
const cachedOnly = new WeakSet<FileHandle>();

/** Fewer bytes than were asked for mean that the file ends there. */
export async function readAt(handle: FileHandle, position: number, length: number): Promise<Buffer> {
  noteSpentBuffer(length);
  const buffer = Buffer.allocUnsafe(length);
  let filled = await directly(handle, constants.O_RDONLY, position, length, async (fd, aligned) =>
    aligned.copy(buffer, 0, 0, (await readFrom(fd, aligned, 0, length, position)).bytesRead),
  );
  while (filled < length) {
    const { bytesRead } = await handle.read(buffer, filled, length - filled, position + filled);
    if (bytesRead === 0) break;
    filled += bytesRead;
  }
  return buffer.subarray(0, filled);
}

/** The file must still be synced afterwards. */
export async function writeAt(handle: FileHandle, position: number, pieces: readonly Uint8Array[]): Promise<void> {
  const length = pieces.reduce((sum, piece) => sum + piece.length, 0);
  if (length === 0) return;
  noteSpentBuffer(length);
  let written = await directly(handle, constants.O_WRONLY, position, length, async (fd, aligned) => {
    let at = 0;
    for (const piece of pieces) {
      aligned.set(piece, at);
      at += piece.length;
    }
    return (await writeTo(fd, aligned, 0, length, position)).bytesWritten;
  });
  written ||= (await handle.writev([...pieces], position)).bytesWritten;
  // A disk that fills up takes a part, and reports the error only for the rest.
  if (written < length) await writeAt(handle, position + written, [Buffer.concat(pieces).subarray(written)]);
}

/** Gives the bytes that `transfer` has moved. After 0 the caller goes through the cache, which also reports any real error. */
async function directly(
  handle: FileHandle,
  access: number,
  position: number,
  length: number,
  transfer: (fd: number, aligned: Buffer) => Promise<number>,
): Promise<number> {
  const isBulk = position >= cachedBytes && length >= minDirectBytes && length <= maxDirectBytes;
  const isAligned = position % pageBytes === 0 && length % pageBytes === 0;
  if (
    process.platform !== "linux" ||
    !isBulk ||
    !isAligned ||
    directAtOnce === maxDirectAtOnce ||
    cachedOnly.has(handle)
  )
    return 0;
  const aligned = idleBuffers.pop() ?? alignedBuffer();
  let fd: number | undefined;
  directAtOnce++;
  try {
    fd = openSync(`/proc/self/fd/${handle.fd}`, access | constants.O_DIRECT);
    return await transfer(fd, aligned);
  } catch {
    cachedOnly.add(handle);
    return 0;
  } finally {
    directAtOnce--;
    idleBuffers.push(aligned);
    if (fd !== undefined) closeSync(fd);
  }
}

/** V8 gives a resizable buffer whole pages. */
function alignedBuffer(): Buffer {
  return Buffer.from(
    Reflect.construct(ArrayBuffer, [maxDirectBytes, { maxByteLength: maxDirectBytes }]) as ArrayBuffer,
  );
}

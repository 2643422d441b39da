// What the shared parts of the client take from Node.js. The browser's bundle has browser/platform.ts in its place.
import { createHash } from "node:crypto";
import { setMaxListeners } from "node:events";

export { randomUUID as randomName } from "node:crypto";

export interface Hash {
  update(bytes: Uint8Array): Hash;
  digest(encoding: "hex" | "base64url"): string;
}

export function newSha256(): Hash {
  return createHash("sha256");
}

/** A copy of bytes, or a text in UTF-8. */
export function bytesOf(content: Uint8Array | string): Uint8Array {
  return Buffer.from(content as Uint8Array);
}

/** Runs `work` in the next turn of the event loop. Returns a function that cancels it. */
export function soon(work: () => void): () => void {
  const immediate = setImmediate(work);
  return () => clearImmediate(immediate);
}

/** Repeats `work` without keeping the program alive. Returns a function that stops it. */
export function every(ms: number, work: () => void): () => void {
  const timer = setInterval(work, ms).unref();
  return () => clearInterval(timer);
}

export function expectManyListeners(signal: AbortSignal): void {
  setMaxListeners(0, signal);
}

// client/platform.ts, for a browser. None of it needs a secure context.
import { base64Encode } from "@bufbuild/protobuf/wire";
import { sha256 } from "@noble/hashes/sha2.js";
import { bytesToHex, randomBytes } from "@noble/hashes/utils.js";
import type * as Platform from "../platform.js";

export const randomName = (): string => bytesToHex(randomBytes(16));

export const newSha256: typeof Platform.newSha256 = () => {
  const state = sha256.create();
  const hash: Platform.Hash = {
    update: (bytes) => state.update(bytes) && hash,
    digest: (encoding) => (encoding === "hex" ? bytesToHex(state.digest()) : base64Encode(state.digest(), "url")),
  };
  return hash;
};

export const bytesOf: typeof Platform.bytesOf = (content) =>
  typeof content === "string" ? new TextEncoder().encode(content) : Uint8Array.from(content);

export const soon: typeof Platform.soon = (work) => {
  const timer = setTimeout(work);
  return () => clearTimeout(timer);
};

export const every: typeof Platform.every = (ms, work) => {
  const timer = setInterval(work, ms);
  return () => clearInterval(timer);
};

export const expectManyListeners: typeof Platform.expectManyListeners = () => {};

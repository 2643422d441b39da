import { hash, randomBytes } from "node:crypto";

/** What a session token begins with, so that a person or a scanner can tell what it is. */
export const sessionTokenPrefix = "vmt_";

/** A bearer secret. It is too long to guess, so its unsalted hash is safe to store. */
export function newBearerSecret(prefix: string): { text: string; hash: string } {
  const text = prefix + randomBytes(32).toString("base64url");
  return { text, hash: hashOfBearer(text) };
}

export function hashOfBearer(text: string): string {
  return hash("sha256", text);
}

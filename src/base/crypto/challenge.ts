import { type KeyObject, timingSafeEqual } from "node:crypto";
import { sha256, signText, verifyText } from "./keys.js";

/**
 * Shows that the key's holder knows the code, or the hash of it that official configurations keep.
 * A code comes from someone else, and could be a token's text, so only what looks like a hash is ever signed.
 */
export function challengeAnswer(code: string, key: KeyObject): string {
  return signText(key, /^[\w-]{43}$/.test(code) ? code : sha256(code).toString("base64url"));
}

/** Whether `answer` shows that the holder of `key` knows the code, in any of the forms that clients use. */
export function answersChallenge(answer: string, code: string, key: KeyObject): boolean {
  const forms = [code, sha256(code).toString("base64url")];
  // Comparing hashes makes the lengths equal, and keeps the time independent of the code.
  return forms.some((form) => timingSafeEqual(sha256(answer), sha256(form)) || verifyText(key, form, answer));
}

import { type KeyObject, timingSafeEqual } from "node:crypto";
import { sha256, verifyText } from "../crypto/keys.js";

/** Whether `answer` shows that the holder of `key` knows the code, in any of the forms that clients use. */
export function answersChallenge(answer: string, code: string, key: KeyObject): boolean {
  const forms = [code, sha256(code).toString("base64url")];
  // Comparing hashes makes the lengths equal, and keeps the time independent of the code.
  return forms.some((form) => timingSafeEqual(sha256(answer), sha256(form)) || verifyText(key, form, answer));
}

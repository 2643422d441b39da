import type { KeyObject } from "node:crypto";
import { z } from "zod";
import { verifyText } from "../../../base/crypto/keys.js";
import { parseToken } from "../../../base/crypto/token.js";
import { invalid } from "../../../base/errors.js";
import { isObject } from "../../../base/json/values.js";
import { isJwt } from "./formats.js";
import { unmetLimit, type VerificationContext } from "./validity.js";

interface Presentation {
  readonly credential: readonly string[];
  readonly credentialJson: string;
  readonly signature: string;
}

const credentialList = z.union([
  z.array(z.unknown()),
  z.unknown().transform((one) => (one === undefined ? [] : [one])),
]);
const w3cSchema = z.object({ verifiableCredential: credentialList.optional() });
const voltSchema = z.object({
  credential: z.array(z.string()).default([]),
  credential_json: z.string().default(""),
  signature: z.string(),
});

/** The credentials of a VerifiablePresentation, whose signature must be by `holderKey` if that is given. */
export function textsIn(
  { credential, credentialJson, signature }: Presentation,
  holderKey: KeyObject | undefined,
  field: string,
): readonly string[] {
  const texts = credential.length === 0 && credentialJson ? [credentialJson] : credential;
  if (holderKey && !verifyText(holderKey, texts.join(""), signature))
    throw invalid(`${field}.signature`, "must be the holder's signature of the credentials, joined end to end");
  return texts;
}

/** The credentials of a presentation in any form. The caller's session has proved the key, so plain JSON needs no proof. */
export function textsInPresentation(
  text: string,
  holderKey: KeyObject,
  context: VerificationContext,
): readonly string[] {
  const jwt = isJwt(text.trim()) ? text.trim() : undefined;
  let value: unknown;
  try {
    value = JSON.parse(jwt ? Buffer.from(jwt.split(".")[1] ?? "", "base64url").toString() : text);
  } catch {
    throw invalid("presentation", "must be JSON or a JWT");
  }
  if (jwt && !isSignedBy(jwt, holderKey)) throw invalid("presentation", "must be signed by the session's key");
  const outer = isObject(value) ? value : {};
  if (jwt) value = outer.vp;
  const unmet = unmetLimit([outer, outer.vp, outer.proof].filter(isObject), context);
  if (unmet) throw invalid("presentation", `must be meant for this node, and within its dates: ${unmet}`);
  const volt = voltSchema.safeParse(value);
  if (volt.success)
    return textsIn({ ...volt.data, credentialJson: volt.data.credential_json }, holderKey, "presentation");
  try {
    return (w3cSchema.parse(value).verifiableCredential ?? []).map((one) =>
      typeof one === "string" ? one : JSON.stringify(one),
    );
  } catch {
    throw invalid("presentation", "must be an object with verifiableCredential");
  }
}

function isSignedBy(jwt: string, holderKey: KeyObject): boolean {
  try {
    return parseToken(jwt, jwt.length).signedBy(holderKey);
  } catch {
    return false;
  }
}

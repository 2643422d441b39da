import type { KeyObject } from "node:crypto";
import { z } from "zod";
import { Code, VoltError } from "../errors.js";
import { signText, verifyText } from "./keys.js";

/** The gRPC metadata key that carries a token. */
export const tokenMetadataKey = "volt-token";

/** As the official client does: valid from a minute ago to a minute ahead, which absorbs a wrong clock. */
const tokenLeewaySeconds = 60;
const maxTokenChars = 8192;

const headerSchema = z.object({ alg: z.literal("EdDSA"), crit: z.never().optional() });
const claimsSchema = z.object({
  aud: z.union([z.string(), z.array(z.string())]).optional(),
  sub: z.string().nullish(),
  iat: z.number().optional(),
  nbf: z.number().optional(),
  exp: z.number().optional(),
  /** The caller's X25519 key (SPKI, base64). A token that has one opens a tunnel and nothing else. */
  k: z.string().optional(),
  /** The tunnel that it opens is to carry TLS, if the target can. */
  tls: z.unknown().optional(),
  /** The Volt tunnel that it opens has authenticated encryption, if the target offers that. */
  aead: z.unknown().optional(),
  /** Admits a caller with no session to a closed relay. */
  pass: z.unknown().optional(),
});

export type Claims = z.infer<typeof claimsSchema>;

/** A well-formed JWT. Its claims mean nothing until `signedBy` says so. */
export interface Token {
  readonly claims: Claims;
  signedBy(publicKey: KeyObject): boolean;
}

export function signToken(privateKey: KeyObject, claims: Claims, nowMs: number): string {
  const seconds = Math.floor(nowMs / 1000);
  const timed = { iat: seconds - tokenLeewaySeconds, exp: seconds + tokenLeewaySeconds, ...claims };
  const signed = `${encodePart({ alg: "EdDSA", typ: "JWT" })}.${encodePart(timed)}`;
  return `${signed}.${signText(privateKey, signed)}`;
}

export function parseToken(text: string, maxChars = maxTokenChars): Token {
  const parts = text.length <= maxChars ? text.split(".") : [];
  const [header = "", body = "", signature = ""] = parts;
  if (parts.length !== 3) throw refusedToken(`is not a JWT of at most ${maxChars} characters`);
  if (!headerSchema.safeParse(decodePart(header)).success) throw refusedToken("must be signed with EdDSA");
  const claims = claimsSchema.safeParse(decodePart(body));
  if (!claims.success) throw refusedToken("has malformed claims");
  return { claims: claims.data, signedBy: (publicKey) => verifyText(publicKey, `${header}.${body}`, signature) };
}

export function refusedToken(reason: string): VoltError {
  return new VoltError(Code.Unauthenticated, `${tokenMetadataKey} ${reason}`);
}

function encodePart(value: object): string {
  return Buffer.from(JSON.stringify(value)).toString("base64url");
}

/** The JSON in one part of a JWT, or undefined. */
export function decodePart(part: string): unknown {
  try {
    return JSON.parse(Buffer.from(part, "base64url").toString());
  } catch {
    return undefined;
  }
}

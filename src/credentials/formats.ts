// The two forms of a W3C credential: the official clients' JSON with an Ed25519Signature2018 proof, and a JWT.

import { type KeyObject, sign } from "node:crypto";
import type { JsonObject } from "@bufbuild/protobuf";
import stableStringify from "json-stable-stringify";
import { signText, verifyText } from "../crypto/keys.js";
import { decodePart } from "../crypto/token.js";

/** A credential that has been read, but not checked. */
export interface Parsed {
  /** Without its proof, and with `issuer` as a plain DID. For a JWT, only what the JWT says. */
  readonly content: JsonObject;
  readonly issuer: string;
  /** What the issuer signed. */
  readonly signedText: string;
  isSignedBy(key: KeyObject): boolean;
}

const maxDepth = 32;
/** Each lookup may visit them all. */
const maxValues = 256;
const detachedHeader = Buffer.from(JSON.stringify({ alg: "EdDSA", b64: false })).toString("base64url");

/** Loaded late: it brings several elliptic-curve libraries with it. */
const jwtLibrary = (): Promise<typeof import("did-jwt-vc")> => import("did-jwt-vc");

export function isJwt(text: string): boolean {
  return /^[\w-]+\.[\w-]+\.[\w-]+$/.test(text);
}

export function isObject(value: unknown): value is JsonObject {
  return typeof value === "object" && value !== null && !Array.isArray(value);
}

/** Throws if the text is neither form. */
export async function parseCredential(text: string): Promise<Parsed> {
  if (isJwt(text.trim())) return parseJwt(text.trim());
  const { proof, ...unsigned } = shallow(JSON.parse(text));
  if (isObject(proof) && typeof proof.jwt === "string") return parseJwt(proof.jwt);
  const issuer = isObject(unsigned.issuer) ? unsigned.issuer.id : unsigned.issuer;
  if (typeof issuer !== "string") throw new Error("it has no issuer");
  const signedText = canonical(unsigned);
  const signature =
    isObject(proof) && proof.type === "Ed25519Signature2018" ? String(proof.jws).split("..")[1] : undefined;
  return {
    content: { ...unsigned, issuer },
    issuer,
    signedText,
    isSignedBy: (key) => verifyText(key, signedText, signature ?? ""),
  };
}

async function parseJwt(jwt: string): Promise<Parsed> {
  const [header, payload] = jwt.split(".", 2).map((part) => shallow(decodePart(part)));
  // The library would read a nested JWT in place of this one. And one with no `vc` may be the issuer's token.
  if (!isJwt(jwt) || header?.cty || header?.crit || typeof payload?.iss !== "string" || !isObject(payload.vc))
    throw new Error("it is not a credential");
  const { proof: _, ...content } = JSON.parse(
    JSON.stringify((await jwtLibrary()).normalizeCredential(jwt)),
  ) as JsonObject;
  const dot = jwt.lastIndexOf(".");
  const [issuer, signedText] = [payload.iss, jwt.slice(0, dot)];
  // Strangers can present credentials, and the library's own check takes twenty times as long.
  const isSignedBy = (key: KeyObject): boolean =>
    (header?.alg === "EdDSA" || header?.alg === "Ed25519") && verifyText(key, signedText, jwt.slice(dot + 1));
  return { content: { ...content, issuer }, issuer, signedText, isSignedBy };
}

/** The credential as JSON with its proof. A JWT rides in `proof.jwt`, since official clients parse each credential as JSON. */
export async function signCredential(
  unsigned: JsonObject,
  key: KeyObject,
  keyId: string,
  asJwt: boolean,
): Promise<string> {
  if (!asJwt) {
    const jws = `${detachedHeader}..${signText(key, canonical(unsigned))}`;
    const proof = {
      type: "Ed25519Signature2018",
      created: unsigned.issuanceDate,
      proofPurpose: "assertionMethod",
      verificationMethod: keyId,
      jws,
    };
    return canonical({ ...unsigned, proof });
  }
  const signer = async (data: string | Uint8Array): Promise<string> =>
    sign(null, Buffer.from(data), key).toString("base64url");
  const [{ transformCredentialInput }, { createJWT }] = await Promise.all([jwtLibrary(), import("did-jwt")]);
  const { "@context": context, type, credentialSubject } = unsigned;
  const { sub, jti, nbf, exp } = transformCredentialInput(unsigned as never);
  // The subject keeps its id, since verifiers refuse one that has nothing left in it.
  const payload = { sub, jti, nbf, exp, iat: nbf, vc: { "@context": context, type, credentialSubject } };
  const jwt = await createJWT(payload, { issuer: String(unsigned.issuer), signer }, { alg: "EdDSA", kid: keyId });
  return canonical({ ...unsigned, proof: { type: "JwtProof2020", jwt } });
}

/** The text that official clients sign: sorted keys, and two spaces. */
export function canonical(value: object): string {
  return stableStringify(value, { space: 2 }) as string;
}

/** The value, if it is an object that every later step can walk. */
export function shallow(value: unknown): JsonObject {
  let values = 0;
  const fits = (item: unknown, depth: number): boolean =>
    ++values <= maxValues &&
    (typeof item !== "object" ||
      item === null ||
      (depth < maxDepth && Object.values(item).every((inner) => fits(inner, depth + 1))));
  if (!isObject(value) || !fits(value, 0)) throw new Error("it is not a JSON object that is small enough");
  return value;
}

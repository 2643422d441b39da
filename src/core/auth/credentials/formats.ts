// The two forms of a W3C credential: the official clients' JSON with an Ed25519Signature2018 proof, and a JWT.

import { type KeyObject, sign } from "node:crypto";
import type { JsonObject } from "@bufbuild/protobuf";
import stableStringify from "json-stable-stringify";
import { signText, verifyText } from "../../../base/crypto/keys.js";
import { decodePart } from "../../../base/crypto/token.js";
import { parseKeepingDigits, withDigitsAsText } from "../../../base/json/numbers.js";
import { isObject } from "../../../base/json/values.js";

/** A credential that has been read, but not checked. */
export interface Parsed {
  /** Without its proof, and with `issuer` as a plain DID. For a JWT, only what the JWT says. */
  readonly content: JsonObject;
  readonly issuer: string;
  /** Each object that can state a validity limit, as it was written. */
  readonly statements: readonly JsonObject[];
  /** Set if it contradicts itself. */
  readonly contradiction?: string | undefined;
  /** What the issuer signed. */
  readonly signedText: string;
  isSignedBy(key: KeyObject): boolean;
}

const maxDepth = 32;
/** Each lookup may visit them all. */
const maxValues = 256;
const detachedHeader = Buffer.from(JSON.stringify({ alg: "EdDSA", b64: false })).toString("base64url");

/** Loaded lazily: it brings several elliptic-curve libraries with it. */
const jwtLibrary = (): Promise<typeof import("did-jwt-vc")> => import("did-jwt-vc");

export function isJwt(text: string): boolean {
  return /^[\w-]+\.[\w-]+\.[\w-]+$/.test(text);
}

/** Throws if the text is neither form. */
export async function parseCredential(text: string): Promise<Parsed> {
  if (isJwt(text.trim())) return parseJwt(text.trim());
  const { proof, ...unsigned } = requireSmallObject(JSON.parse(text));
  const statements = [unsigned, proof].filter(isObject);
  if (isObject(proof) && typeof proof.jwt === "string") {
    const inner = await parseJwt(proof.jwt);
    return { ...inner, statements: [...inner.statements, ...statements] };
  }
  const issuer = idOf(unsigned.issuer);
  if (typeof issuer !== "string") throw new Error("it has no issuer");
  const signedText = canonical(unsigned);
  const signature =
    isObject(proof) && proof.type === "Ed25519Signature2018" ? String(proof.jws).split("..")[1] : undefined;
  return {
    content: { ...unsigned, issuer },
    issuer,
    statements,
    signedText,
    isSignedBy: (key) => verifyText(key, signedText, signature ?? ""),
  };
}

async function parseJwt(jwt: string): Promise<Parsed> {
  const [header, payload] = jwt.split(".", 2).map((part) => requireSmallObject(decodePart(part)));
  // The library would read a nested JWT in place of this one. And one with no `vc` may be the issuer's token.
  if (!isJwt(jwt) || header?.cty || header?.crit || typeof payload?.iss !== "string" || !isObject(payload.vc))
    throw new Error("it is not a credential");
  const { proof: _, ...content } = JSON.parse(
    JSON.stringify((await jwtLibrary()).normalizeCredential(jwt)),
  ) as JsonObject;
  const statements = [payload, payload.vc];
  // As a double, a long number would pass for its neighbours in a rule or a policy.
  const exact = withDigitsAsText(parseKeepingDigits(Buffer.from(jwt.split(".")[1] ?? "", "base64url").toString()), 0);
  const subjects = [content, exact, (exact as JsonObject).vc].map((each) => (each as JsonObject).credentialSubject);
  content.credentialSubject = Object.fromEntries(subjects.filter(isObject).flatMap(Object.entries));
  const dot = jwt.lastIndexOf(".");
  const issuer = payload.iss;
  const signedText = jwt.slice(0, dot);
  // Unauthenticated callers can present credentials, and the library's own check takes twenty times as long.
  const isSignedBy = (key: KeyObject): boolean =>
    (header?.alg === "EdDSA" || header?.alg === "Ed25519") && verifyText(key, signedText, jwt.slice(dot + 1));
  const differ = (ids: unknown[]): boolean => new Set(ids.filter((id) => id !== undefined)).size > 1;
  const contradiction = differ([issuer, ...statements.map((each) => idOf(each.issuer))])
    ? "it names two issuers"
    : differ([payload.sub, ...statements.map((each) => idOf(each.credentialSubject))])
      ? "it names two subjects"
      : undefined;
  return { content: { ...content, issuer }, issuer, statements, contradiction, signedText, isSignedBy };
}

function idOf(party: unknown): unknown {
  return isObject(party) ? party.id : party;
}

/** The credential as JSON with its proof. A JWT goes in `proof.jwt`, since official clients parse each credential as JSON. */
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
export function requireSmallObject(value: unknown): JsonObject {
  let values = 0;
  const fits = (item: unknown, depth: number): boolean =>
    ++values <= maxValues &&
    (typeof item !== "object" ||
      item === null ||
      (depth < maxDepth && Object.values(item).every((inner) => fits(inner, depth + 1))));
  if (!isObject(value) || !fits(value, 0)) throw new Error("it is not a JSON object that is small enough");
  return value;
}

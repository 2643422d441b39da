import { createPublicKey, type KeyObject } from "node:crypto";
import { setImmediate as nextTurn } from "node:timers/promises";
import type { JsonObject } from "@bufbuild/protobuf";
import bs58 from "bs58";
import type { DerivedKeys } from "../../../base/crypto/derived-keys.js";
import { fingerprintOf, isSafeEd25519Key, publicKeyDer, publicKeyOf, sha256 } from "../../../base/crypto/keys.js";
import { invalid, permissionDenied, quote } from "../../../base/errors.js";
import { isObject } from "../../../base/json/values.js";
import { type Limits, overLimit } from "../../../base/limits.js";
import type { Store } from "../../store/store.js";
import type { Reader } from "../../store/table.js";
import type { Transaction } from "../../store/transaction.js";
import { assertionKeysIn } from "../dids/document.js";
import type { DidLog, DidUpdate } from "../dids/log.js";
import { isDenied } from "../identity/aliases.js";
import type { Identities } from "../identity/identities.js";
import { parseCredential } from "./formats.js";
import type { HeldCredential } from "./held-credential.js";
import { addRevocation, isRevoked } from "./revocations.js";
import { expiryOf, unmetLimit, type VerificationContext } from "./validity.js";

/** A credential, and why it grants nothing if it does not. */
export interface Checked extends HeldCredential {
  readonly problem: string | undefined;
}

interface Signer extends Pick<HeldCredential, "signerKey" | "listedIn"> {
  readonly key: KeyObject;
}

interface Parts {
  readonly store: Store;
  readonly identities: Identities;
  readonly didLog: DidLog;
  readonly derivedKeys: DerivedKeys;
  readonly nodeId: string;
  readonly limits: Limits;
  readonly now: () => number;
  /** Runs after each commit that may have taken access away. */
  readonly changed: () => void;
}

/** Checks credentials against the keys that this node knows. It fetches nothing. */
export class CredentialVerifier {
  constructor(private readonly parts: Parts) {}

  /** Throws only if the text is no credential at all. */
  async check(text: string, field: string): Promise<Checked> {
    const { store, limits } = this.parts;
    if (Buffer.byteLength(text) > limits.maxCredentialBytes)
      throw overLimit(`${field} is too large`, limits, "maxCredentialBytes");
    const parsed = await parseCredential(text).catch(() => {
      throw invalid(field, "must be a W3C credential with an issuer and at most 256 values, as JSON or as a JWT");
    });
    const { content, issuer, statements } = parsed;
    const types = [content.type ?? []].flat().filter((type) => typeof type === "string");
    const expiresMs = expiryOf(statements);
    const credential = { digest: sha256(parsed.signedText).toString("hex"), content, issuer, types, expiresMs };
    const withProblem = (problem: string): Checked => ({ ...credential, problem });

    const signers = this.#signersFor(issuer);
    if (signers.length === 0) return withProblem(`this node knows no key of its issuer, ${quote(issuer)}`);
    const signer = signers.find(({ key }) => parsed.isSignedBy(key));
    if (!signer) return withProblem("it has no proof by a present key of its issuer");
    const unmet = unmetLimit(statements, this.#context());
    const held = { ...credential, signerKey: signer.signerKey, listedIn: signer.listedIn };
    return { ...held, problem: parsed.contradiction ?? unmet ?? this.whyInvalid(store, held) };
  }

  /** Those of the credentials that are good and are about the holder. With `strict`, any other is an error. */
  async heldBy(
    texts: readonly string[],
    did: string,
    key: KeyObject,
    { strict = false } = {},
  ): Promise<HeldCredential[]> {
    const { limits } = this.parts;
    if (texts.length > limits.maxSessionCredentials)
      throw overLimit("too many credentials were presented", limits, "maxSessionCredentials");
    const held = new Map<string, HeldCredential>();
    for (const text of texts) {
      // Each may take a signature check for every key of its issuer.
      await nextTurn();
      try {
        const { problem, ...credential } = await this.check(text, "a presented credential");
        const why = problem ?? (isAbout(credential.content, did, key) ? undefined : "its subject is not the caller");
        if (why) throw permissionDenied(`a presented credential grants nothing: ${why}`);
        held.set(credential.digest, credential);
      } catch (error) {
        // Official clients present all that they ever stored, and a stale one must not keep them out.
        if (strict) throw error;
      }
    }
    return [...held.values()];
  }

  /** Why a credential that was once verified is no longer valid. */
  whyInvalid(
    reader: Reader,
    { digest, content, issuer, signerKey, listedIn, expiresMs }: HeldCredential,
  ): string | undefined {
    const { identities, didLog, now } = this.parts;
    if (this.isRevoked(reader, digest)) return "it was revoked";
    if (expiresMs !== undefined && expiresMs <= now()) return "it has expired";
    // An earlier release stored credentials without having looked at every limit in them.
    const unmet = unmetLimit([content, content.vc].filter(isObject), this.#context());
    if (unmet) return unmet;
    if (issuer.startsWith("did:key:")) return undefined;
    const alias = signerKey ? identities.aliasOfKey(reader, issuer, signerKey) : undefined;
    const keyGone =
      (signerKey && (!alias || isDenied(alias))) ||
      (listedIn !== undefined && didLog.last(reader, issuer)?.id !== listedIn);
    return keyGone || !didLog.isActive(reader, issuer) ? "its issuer's key is no longer in the registry" : undefined;
  }

  isRevoked(reader: Reader, digest: string): boolean {
    return isRevoked(reader, digest);
  }

  revoke(tx: Transaction, digest: string): void {
    addRevocation(tx, digest);
    tx.afterCommit(this.parts.changed);
  }

  #context(): VerificationContext {
    const { nodeId, now, limits } = this.parts;
    return { audience: nodeId, nowMs: now(), maxClockSkewMs: limits.maxClockSkewMs };
  }

  #signersFor(issuer: string): Signer[] {
    const { store, identities, didLog, derivedKeys, nodeId } = this.parts;
    if (issuer === nodeId) return [{ key: publicKeyOf(derivedKeys.assertion) }];
    const embedded = keyInDid(issuer);
    if (embedded) return [{ key: embedded }];
    if (!didLog.isActive(store, issuer)) return [];
    // The node signs only for its own identities, and not for a DID that is merely in its registry.
    const held = identities.find(store, issuer) ? [{ key: publicKeyOf(derivedKeys.heldFor(issuer)) }] : [];
    const own = identities.keysOf(store, issuer).map((key) => ({ key, signerKey: fingerprintOf(key) }));
    const { json, id: listedIn } = didLog.last(store, issuer) as DidUpdate;
    // A key that this node knows as the DID's own counts only as that, and the others only while one of those does.
    const asserting = assertionKeysIn(json)
      .filter((key) => own.length > 0 && !identities.aliasOfKey(store, issuer, fingerprintOf(key)))
      .map((key) => ({ key, signerKey: own[0]?.signerKey, listedIn }));
    return [...held, ...own, ...asserting];
  }
}

/** A presentation has no nonce, so a credential counts only for the DID or the key that it names. */
function isAbout({ credentialSubject: subject }: JsonObject, did: string, key: KeyObject): boolean {
  if (!isObject(subject)) return false;
  const named = subject.publicKey ?? subject.publicKeyPem;
  if (typeof named === "string")
    return named.replace(/-----[A-Z ]+-----|\s/g, "") === publicKeyDer(key).toString("base64");
  const { id } = subject;
  return (
    typeof id === "string" &&
    id !== "" &&
    (id === did || id === fingerprintOf(key) || keyInDid(id)?.equals(key) === true)
  );
}

/** The Ed25519 key of a `did:key`: base58 of the multicodec prefix 0xed01 and the key. */
function keyInDid(did: string): KeyObject | undefined {
  const encoded = /^did:key:z(6Mk\w{44})$/.exec(did)?.[1];
  const bytes = Buffer.from((encoded && bs58.decodeUnsafe(encoded)) || []);
  if (bytes.length !== 34 || bytes.readUInt16BE() !== 0xed01) return undefined;
  const key = createPublicKey({
    format: "jwk",
    key: { kty: "OKP", crv: "Ed25519", x: bytes.subarray(2).toString("base64url") },
  });
  return isSafeEd25519Key(key) ? key : undefined;
}

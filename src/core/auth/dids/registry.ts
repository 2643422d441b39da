import type { KeyObject } from "node:crypto";
import { mayClaimDid } from "../../../base/crypto/did.js";
import { didDocument } from "../../../base/crypto/did-document.js";
import { fingerprintOf, signText, verifyText } from "../../../base/crypto/keys.js";
import { Code, invalid, permissionDenied, quote, VoltError } from "../../../base/errors.js";
import type { Limits } from "../../../base/limits.js";
import { PolicyDecision } from "../../../gen/tdx/volt_api/volt/v1/volt_pb.js";
import type { Transaction } from "../../store/transaction.js";
import { isDenied, isKey, keyAlias } from "../identity/aliases.js";
import type { Identities } from "../identity/identities.js";
import type { Sessions } from "../identity/sessions.js";
import { parseDocument, type SignedDocument } from "./document.js";
import type { DidLog, DidUpdate } from "./log.js";

interface Parts {
  readonly didLog: DidLog;
  readonly identities: Identities;
  readonly sessions: Sessions;
  readonly nodeId: string;
  readonly nodeKey: KeyObject;
  readonly assertionKey: KeyObject;
  readonly limits: Limits;
}

interface Registration {
  /** The request's name for the document. */
  readonly field: string;
  /** The DID that it must be for. */
  readonly did?: string;
  readonly description?: string;
  readonly origin?: string;
}

/** Keeps each DID's document and its keys the same, whichever of the two is changed. */
export class DidRegistry {
  constructor(private readonly parts: Parts) {
    parts.identities.onKeysChange((tx, did) => this.#syncDocument(tx, did));
  }

  /** Takes a document that a present key of its DID has signed. Its keys become the DID's. */
  async register(
    tx: Transaction,
    signed: SignedDocument,
    { field, did: expected, description, origin }: Registration,
  ): Promise<DidUpdate> {
    const { didLog, identities, sessions, nodeId, limits } = this.parts;
    const { did, keys } = parseDocument(signed.json, field, limits);
    if (expected && expected !== did) throw invalid(`${field}.id`, `must be ${expected}`);
    const aliases = identities.aliasesOf(tx, did);
    const isNew = !identities.knows(tx, did) && mayClaimDid(keys[0], did);
    const signers = did === nodeId ? [] : isNew ? [keys[0]] : identities.keysOf(tx, did);
    const signer = signers.find((key) => verifyText(key, signed.json, signed.signature));
    if (!signer) throw permissionDenied(`${field} must be signed by a present key of ${quote(did)}`);
    // A signature says nothing of time, so anyone could roll a DID back to a key that it has given up.
    if (didLog.hasSeen(tx, signed.json))
      throw new VoltError(Code.AlreadyExists, `${field} was registered before; a new version must differ`);

    const last = didLog.last(tx, did);
    const update = didLog.append(tx, {
      ...signed,
      did,
      operation: didLog.isActive(tx, did) ? "update" : "add",
      origin: last?.origin ?? (origin || nodeId),
      description: description || (last?.description ?? ""),
    });
    const listed = new Map(keys.map((key) => [fingerprintOf(key), key]));
    // The new keys are approved only if the one that signed is permanently approved.
    const vouched = (await sessions.of(tx, did, fingerprintOf(signer))).some((session) =>
      sessions.isPermanent(tx, session),
    );
    const authenticate = vouched ? PolicyDecision.PERMIT : PolicyDecision.UNKNOWN;
    const kept = aliases.filter((alias) => !isKey(alias) || listed.has(alias.text) || isDenied(alias));
    const added = [...listed].filter(([fingerprint]) => !identities.aliasOfKey(tx, did, fingerprint));
    await identities.setAliases(tx, did, [...kept, ...added.map(([, key]) => keyAlias(key, did, authenticate))]);
    if (isNew) await identities.pin(tx, did, signer);
    identities.keep(tx, did);
    return update;
  }

  /** Gives a DID its first document: its own if it brought one, and otherwise one that the node writes. */
  async introduce(tx: Transaction, did: string, own: SignedDocument | undefined): Promise<void> {
    const { didLog, identities } = this.parts;
    if (didLog.last(tx, did)) return;
    const keys = identities.keysOf(tx, did);
    const usable =
      own &&
      !didLog.hasSeen(tx, own.json) &&
      keys.length === 1 &&
      verifyText(keys[0] as KeyObject, own.json, own.signature);
    if (usable) await this.register(tx, own, { field: "did_document" });
    else if (keys.length > 0) this.#write(tx, did, didDocument(did, keys));
  }

  introduceNode(tx: Transaction): void {
    const { didLog, nodeId, nodeKey, assertionKey } = this.parts;
    if (!didLog.last(tx, nodeId)) this.#write(tx, nodeId, didDocument(nodeId, [nodeKey], assertionKey), nodeKey);
  }

  #syncDocument(tx: Transaction, did: string): void {
    const { didLog, identities, limits } = this.parts;
    const last = didLog.isActive(tx, did) && didLog.last(tx, did);
    if (!last) return;
    const keys = identities.keysOf(tx, did);
    if (keys.length === 0) return void didLog.delete(tx, last);
    const fingerprints = (list: readonly KeyObject[]): string => [...new Set(list.map(fingerprintOf))].sort().join();
    const listed = parseDocument(last.json, "the last document", {
      ...limits,
      maxDidDocumentBytes: Number.POSITIVE_INFINITY,
    }).keys;
    if (fingerprints(keys) !== fingerprints(listed)) this.#write(tx, did, didDocument(did, keys));
  }

  #write(tx: Transaction, did: string, json: string, key = this.parts.assertionKey): void {
    const last = this.parts.didLog.last(tx, did);
    const kept = { origin: last?.origin ?? this.parts.nodeId, description: last?.description ?? "" };
    this.parts.didLog.append(tx, {
      ...kept,
      did,
      json,
      signature: signText(key, json),
      operation: last ? "update" : "add",
    });
  }
}

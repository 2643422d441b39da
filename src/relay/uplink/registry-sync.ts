import { setTimeout as sleep } from "node:timers/promises";
import { isDerivedDid, isVoltDid } from "../../base/crypto/did.js";
import { publicKeyOf, verifyText } from "../../base/crypto/keys.js";
import { Code, hasCode, messageOf } from "../../base/errors.js";
import type { RelayClient } from "../../client/relay-client.js";
import type { DidUpdate } from "../../core/auth/dids/log.js";
import type { Core } from "../../core/core.js";
import { jsonTable } from "../../core/store/table.js";
import type { Transaction } from "../../core/store/transaction.js";
import { SsiAPI } from "../../gen/tdx/volt_api/volt/v1/ssi_api_pb.js";
import type { DIDRegistryUpdate } from "../../gen/tdx/volt_api/volt/v1/ssi_pb.js";
import { MeshAPI } from "../../gen/voltmesh/v1/mesh_api_pb.js";
import type { Uplink } from "./uplink.js";

type Parts = Pick<
  Core,
  | "nodeId"
  | "store"
  | "didLog"
  | "registry"
  | "identities"
  | "verifier"
  | "authorization"
  | "derivedKeys"
  | "limits"
  | "now"
>;

/** How far the node has come in each log. */
export interface SyncPosition {
  /** In the relay's log of DID documents, as text: another server's ids may be large. */
  readonly pulledId: string;
  /** In the node's own. */
  readonly pushedId: number;
  readonly revocationSequence: string;
  readonly revocationMs: number;
}

/** By the relay's id. */
const positions = jsonTable<SyncPosition>("uplink-sync");
/** The entries of the node's log that came from a relay, and so go to none: one relay must not learn another's members. */
const pulled = jsonTable<string>("uplink-pulled");
const start: SyncPosition = { pulledId: "0", pushedId: 0, revocationSequence: "0", revocationMs: 0 };
const pageSize = 100;
/** These refuse one document. Any other error stops the round, and the next tries again. */
const refusals = [Code.PermissionDenied, Code.AlreadyExists, Code.InvalidArgument];

/** Exchanges DID documents with a relay, and follows its revocations, where the owner has asked for that. */
export class RegistrySync {
  constructor(private readonly parts: Parts) {}

  positionAt(relayId: string): SyncPosition {
    return this.parts.store.get(positions, relayId) ?? start;
  }

  /** Runs until the signal aborts. Never rejects. */
  async run(uplink: Uplink, relay: RelayClient, signal: AbortSignal): Promise<void> {
    const relayId = uplink.settings.relay.id;
    const attempt = async (work: () => Promise<void>): Promise<void> => {
      try {
        this.parts.authorization.requireTarget(relayId);
        // Even an open relay wants a session for this, and would log the attempt without one as a refusal.
        if (!relay.sessionId) await relay.enrol();
        await relay.withEnrolment(work);
      } catch (error) {
        if (!signal.aborted) uplink.reportError("the relay's registry was not synced", `syncing: ${messageOf(error)}`);
      }
    };
    while (!signal.aborted) {
      if (uplink.settings.syncDidRegistry)
        await attempt(() => this.#pull(relayId, relay).then(() => this.#push(relayId, relay)));
      if (uplink.settings.syncVcRegistry) await attempt(() => this.#followRevocations(relayId, relay));
      await sleep(this.parts.limits.registrySyncMs, undefined, { signal }).catch(() => {});
    }
  }

  async #pull(relayId: string, relay: RelayClient): Promise<void> {
    const { store } = this.parts;
    for (;;) {
      const sinceId = BigInt(this.positionAt(relayId).pulledId);
      const { update } = await relay.service(SsiAPI).getDIDRegistryUpdates({ sinceId, maxUpdates: pageSize });
      const page = update.slice(0, pageSize);
      const lastId = page.at(-1)?.id ?? 0n;
      if (lastId <= sinceId) return;
      await Promise.all(
        page.map((each) => store.write((tx) => this.#importUpdate(tx, each, relayId)).catch(unlessRefused)),
      );
      await store.write((tx) => this.#advance(tx, relayId, { pulledId: String(lastId) }));
    }
  }

  /**
   * The registry takes only what the DID's own key has signed, so a relay can neither forge nor delete. It could still
   * hold a newer document back, so it has no say over those who have joined this node.
   */
  async #importUpdate(tx: Transaction, update: DIDRegistryUpdate, relayId: string): Promise<void> {
    const { did, document: json, updateSignature: signature, originVolt } = update;
    const { identities, registry, limits } = this.parts;
    if (!isVoltDid(did) || identities.find(tx, did) || Buffer.byteLength(json) > limits.maxDidDocumentBytes) return;
    // An id that is not derived from a key belongs to whoever claims it first, and that must not be a relay.
    if (!isDerivedDid(did) && !identities.knows(tx, did)) return;
    const origin = isVoltDid(originVolt) && originVolt !== this.parts.nodeId ? originVolt : relayId;
    const { id } = await registry.register(
      tx,
      { json, signature },
      { field: "document", did, origin, description: update.description.slice(0, 200) },
    );
    tx.put(pulled, String(id), relayId);
  }

  async #push(relayId: string, relay: RelayClient): Promise<void> {
    const { store, didLog, nodeId, derivedKeys } = this.parts;
    const api = relay.service(SsiAPI);
    const register = ({ json, signature, description }: DidUpdate, create: boolean): Promise<unknown> =>
      api.registerDIDDocument({
        create,
        updateSignature: signature,
        didUpdate: { document: json, description, originVolt: nodeId },
      });
    const { pushedId } = this.positionAt(relayId);
    let lastId = pushedId;
    for await (const update of didLog.since(store, BigInt(pushedId))) {
      lastId = update.id;
      // What this node wrote for a guest proves nothing elsewhere.
      const isSignedByNode = verifyText(publicKeyOf(derivedKeys.assertion), update.json, update.signature);
      if (update.operation === "delete" || store.get(pulled, String(update.id)) || isSignedByNode) continue;
      await register(update, true)
        .catch((error: unknown) =>
          hasCode(error, Code.AlreadyExists) ? register(update, false) : Promise.reject(error),
        )
        .catch(unlessRefused);
    }
    if (lastId > pushedId) await store.write((tx) => this.#advance(tx, relayId, { pushedId: lastId }));
  }

  async #followRevocations(relayId: string, relay: RelayClient): Promise<void> {
    const { store, verifier, now } = this.parts;
    const after = BigInt(this.positionAt(relayId).revocationSequence);
    for await (const { digests, sequence } of relay.service(MeshAPI).listRevocations({ after })) {
      const fresh = digests.filter((digest) => /^[0-9a-f]{64}$/.test(digest) && !verifier.isRevoked(store, digest));
      if (fresh.length === 0 && sequence === after) continue;
      await store.write((tx) => {
        for (const digest of fresh) verifier.revoke(tx, digest);
        this.#advance(tx, relayId, {
          revocationSequence: String(sequence),
          ...(fresh.length > 0 && { revocationMs: now() }),
        });
      });
    }
  }

  #advance(tx: Transaction, relayId: string, change: Partial<SyncPosition>): void {
    tx.put(positions, relayId, { ...(tx.get(positions, relayId) ?? start), ...change });
  }
}

function unlessRefused(error: unknown): void {
  if (!refusals.some((code) => hasCode(error, code))) throw error;
}

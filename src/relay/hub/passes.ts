import { createPublicKey } from "node:crypto";
import { LRUCache } from "lru-cache";
import { parseToken } from "../../base/crypto/token.js";
import { invalid, permissionDenied } from "../../base/errors.js";
import { overLimit } from "../../base/limits.js";
import { lruOptions } from "../../base/lru-options.js";
import type { Core } from "../../core/core.js";
import { jsonTable, keyOf, lastPart, type Reader } from "../../core/store/table.js";
import type { Transaction } from "../../core/store/transaction.js";
import { MeshAPI } from "../../gen/voltmesh/v1/mesh_api_pb.js";
import type { Credentials } from "../../rpc/exchange.js";
import { type Route, unary } from "../../rpc/route.js";
import { type Pass, pagePassPrefix, parsePass } from "../pass.js";

export type PassParts = Pick<
  Core,
  "nodeId" | "store" | "sessions" | "identities" | "authority" | "limits" | "changed" | "now"
>;

/** From sponsor and pass to when it was withdrawn. Under the sponsor alone is how many it has withdrawn. */
const withdrawn = jsonTable<number>("withdrawn-passes", { cached: true });

/** An open tunnel to the sponsor lasts this much longer, so that its last answer arrives, such as a retirement. */
const farewellMs = 5000;

/** Admits callers with no session to a closed relay, on the word of a node that has one. */
export class RelayPasses {
  /** By token. Each open call is checked again at every change of access. */
  readonly #verified: LRUCache<string, Pass>;

  constructor(private readonly parts: PassParts) {
    this.#verified = new LRUCache(lruOptions(parts.limits.maxConnections));
  }

  /** The pass in a caller's token, if there is one. It throws if that admits nobody now. */
  in({ token, presentedMs = 0 }: Partial<Pick<Credentials, "token" | "presentedMs">>): Pass | undefined {
    const pass = token === undefined ? undefined : (this.#verified.get(token) ?? this.#verify(token));
    if (!pass) return undefined;
    this.#sponsorsKey(pass);
    this.requireNotWithdrawn(pass, pass.targetId === pass.sponsorId ? presentedMs : Number.POSITIVE_INFINITY);
    if (pass.expiresMs > 0 && this.parts.store.clock.hasEnded(pass.expiresMs))
      throw permissionDenied(
        "your pass has expired, as has the key or invitation that it came with; ask for a new one",
      );
    return pass;
  }

  /** A call that was opened before the withdrawal gets a moment more, if `openedMs` is given. */
  requireNotWithdrawn({ sponsorId, id }: Pass, openedMs = Number.POSITIVE_INFINITY): void {
    const { store, now } = this.parts;
    for (const each of [id, id.split("/")[0] ?? ""]) {
      const sinceMs = store.get(withdrawn, keyOf(sponsorId, each));
      if (sinceMs === undefined || (openedMs < sinceMs && Math.abs(now() - sinceMs) < farewellMs)) continue;
      if (id.startsWith(pagePassPrefix)) throw permissionDenied("the node has withdrawn this page's pass");
      throw permissionDenied(
        "the fleet's controller has withdrawn your pass: you were retired, or the key was revoked",
      );
    }
  }

  withdraw(tx: Transaction, sponsorId: string, id: string): void {
    if (tx.get(withdrawn, keyOf(sponsorId, id)) !== undefined) return;
    tx.put(withdrawn, keyOf(sponsorId, id), this.parts.now());
    tx.increment(withdrawn, sponsorId);
    tx.afterCommit(this.parts.changed);
  }

  withdrawnCount(reader: Reader, sponsorId: string): number {
    return reader.get(withdrawn, sponsorId) ?? 0;
  }

  async *withdrawnBy(reader: Reader, sponsorId: string): AsyncIterable<string> {
    for await (const [key] of reader.scan(withdrawn, { prefix: keyOf(sponsorId, "") })) yield lastPart(key);
  }

  route(): Route {
    const { store, limits } = this.parts;
    return unary(MeshAPI.method.withdrawPasses, { access: "session" }, ({ ids }, { caller }) =>
      store.write((tx) => {
        for (const id of ids) {
          if (!/^[!-~]{1,128}$/.test(id)) throw invalid("ids", "must each be a word of at most 128 characters");
          this.withdraw(tx, caller.principal, id);
          if (this.withdrawnCount(tx, caller.principal) > limits.maxWithdrawnPasses)
            throw overLimit("you have withdrawn too many passes", limits, "maxWithdrawnPasses");
        }
        return {};
      }),
    );
  }

  #verify(token: string): Pass | undefined {
    const text = passClaimIn(token);
    if (text === undefined) return undefined;
    const pass = parsePass(String(text), this.parts.nodeId);
    if (!pass?.isSignedBy(createPublicKey(this.#sponsorsKey(pass))))
      throw permissionDenied("your pass was not signed for this relay");
    this.#verified.set(token, pass);
    return pass;
  }

  /** In PEM. It throws unless the sponsor is this node, or may use this relay itself. */
  #sponsorsKey({ sponsorId: identityId, fingerprint }: Pass): string {
    const { nodeId, store, sessions, identities, authority } = this.parts;
    if (identityId === nodeId) return authority.certPem;
    const session = sessions.find(store, { identityId, fingerprint, sessionName: "" });
    if (session && sessions.isLive(store, session) && !identities.isBarred(store, identityId))
      return session.publicKeyPem;
    throw permissionDenied("the fleet's controller has no session on this relay; invite or approve it there");
  }
}

function passClaimIn(token: string): unknown {
  try {
    return parseToken(token).claims.pass;
  } catch {
    return undefined;
  }
}

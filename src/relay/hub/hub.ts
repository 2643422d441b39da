import { LRUCache } from "lru-cache";
import { onAbort } from "../../base/async/abort.js";
import { KeyedCounter } from "../../base/async/keyed-counter.js";
import { deriveDid } from "../../base/crypto/did.js";
import { Code, failedPrecondition, permissionDenied, quote, unavailable, VoltError } from "../../base/errors.js";
import { overLimit } from "../../base/limits.js";
import { lruOptions } from "../../base/lru-options.js";
import { Networks } from "../../base/networks.js";
import type { ConnectedClient } from "../../core/connections/connections.js";
import type { Core } from "../../core/core.js";
import type { InvokeRequest } from "../../gen/tdx/volt_api/volt/v1/volt_api_pb.js";
import type { Credentials } from "../../rpc/exchange.js";
import type { Call, Caller } from "../../rpc/route.js";
import type { Pass } from "../pass.js";
import type { Destination, InvokeRouter } from "../tunnel-route.js";
import { type PassParts, RelayPasses } from "./passes.js";
import { type Payer, RelayQuotas } from "./quotas.js";
import { keyIn, RoutingTable } from "./routing-table.js";

type Parts = PassParts & Pick<Core, "connections" | "authenticator" | "parameters" | "log">;

export const siteNotAttached = unavailable("the site's node is not attached to this relay");
export const duplicateNodeMessage =
  "another connection is attached with this node's key; is a copy of the node running?";

/** How many of the nodes that other members hold are cached. */
export const maxCachedNodes = 100_000;
const maxLostNodes = 1000;

/** The relay's side: who may attach and call, and where each tunnel goes. */
export class Hub implements InvokeRouter {
  readonly routingTable: RoutingTable;
  readonly quotas: RelayQuotas;
  readonly passes: RelayPasses;
  /** In a pool, the targets to which another member has a better path than this one's. */
  readonly outranked = new LRUCache<string, true>(lruOptions(maxCachedNodes));
  /** The nodes whose link has ended, by id. Some may be back. */
  readonly lost = new LRUCache<string, { id: string; name: string; time: bigint }>(lruOptions(maxLostNodes));
  /** By list, so that a new one is read once. */
  readonly #networks = new WeakMap<readonly string[], Networks>();
  readonly #attachedBySponsor = new KeyedCounter();

  constructor(private readonly parts: Parts) {
    this.routingTable = new RoutingTable(parts.nodeId, parts.limits);
    this.quotas = new RelayQuotas(parts.parameters, parts.limits, (payer) => this.#passOf(payer));
    this.passes = new RelayPasses(parts);
    parts.connections.onOpen((connection) => this.#attach(connection));
  }

  /** Whether the relay is open, or the relay in front of it or a pass vouches for the caller. It throws for a bad pass. */
  readonly admits = (credentials: Credentials): boolean => {
    const { hasRelay, relayOpen } = this.parts.parameters.current;
    return (
      hasRelay && (relayOpen || credentials.onward?.enrolled === true || this.passes.in(credentials) !== undefined)
    );
  };

  reaches(targetId: string): boolean {
    return this.routingTable.pathTo(targetId) !== undefined && !this.outranked.has(targetId);
  }

  route(targetId: string, first: InvokeRequest, call: Call<Caller | undefined>): Destination | undefined {
    const { nodeId, limits } = this.parts;
    this.#hold(call, (pass) => pass.targetId === targetId && first.hopIndex === first.targetDid.length - 1);
    const path = this.routingTable.pathTo(targetId);
    if (!path || this.outranked.has(targetId)) return undefined;
    const nextId = path.connection.hello.relayId;
    const targetDid = nextId === targetId ? first.targetDid : first.targetDid.toSpliced(first.hopIndex, 0, nextId);
    if (new Set(targetDid).size < targetDid.length || targetDid.indexOf(nodeId) >= first.hopIndex)
      throw failedPrecondition("the path to the target passes one node twice; the relays form a loop");
    // The first relay is not in the list, and neither the target nor a service's host is a relay.
    if (targetDid.length - (first.targetServiceId ? 1 : 0) > limits.maxRelayHops)
      throw overLimit("the target is behind too many relays", limits, "maxRelayHops");
    const enrolled = call.caller !== undefined || call.credentials.onward?.enrolled === true;
    const routing = { targetDid, enrolled: enrolled && path.connection.hello.mesh };
    return { link: path.connection.mux, routing, meter: this.quotas.open(call, targetId) };
  }

  /** A request for an attached node's site is under the same rules as an unauthenticated call to that node. */
  routeSiteRequest(targetId: string, address: string, signal: AbortSignal): Pick<Destination, "link" | "meter"> {
    this.#checkNetwork({ address });
    const link = this.routingTable.linkOf(targetId)?.mux;
    if (!link) throw siteNotAttached;
    return { link, meter: this.quotas.open({ caller: undefined, credentials: { address }, signal }, targetId) };
  }

  /** The pass on which a caller depends, if it does. */
  #passOf({ caller, credentials }: Payer): Pass | undefined {
    const needsNone = caller || credentials.onward?.enrolled || this.parts.parameters.current.relayOpen;
    return needsNone ? undefined : this.passes.in(credentials);
  }

  /** The call lasts while this node is a relay for its caller. */
  #hold(call: Call<Caller | undefined>, isCoveredBy: (pass: Pass) => boolean): void {
    const check = (): void => {
      if (!call.caller && !this.admits(call.credentials))
        throw new VoltError(Code.Unauthenticated, "this node relays only for those who have a session on it");
      const pass = this.#passOf(call);
      if (pass && !isCoveredBy(pass)) throw permissionDenied("your pass is for another node");
      if (!this.parts.parameters.current.hasRelay)
        throw failedPrecondition("the node that was dialled is not a relay; start it with --relay");
      if (call.credentials.onward?.allowed === false)
        throw permissionDenied("a relay on the way passes on no callers from there (onward=false)");
      this.#checkNetwork(call.credentials);
    };
    check();
    call.hold(check);
  }

  /** A tunnel that a relay of the owner's choosing passed on was that relay's to check. */
  #checkNetwork({ address, onward }: Payer["credentials"]): void {
    const { relayAllow, relayDeny } = this.parts.parameters.current;
    if (onward || relayAllow.length + relayDeny.length === 0) return;
    const isIn = (list: readonly string[]): boolean => {
      const networks = this.#networks.get(list) ?? Networks.of(list);
      this.#networks.set(list, networks);
      return networks.has(address);
    };
    // With no address, nothing shows that the caller is not in a denied network.
    const rule =
      !address || isIn(relayDeny) ? "relay_deny" : relayAllow.length > 0 && !isIn(relayAllow) && "relay_allow";
    if (rule) throw permissionDenied(`this relay does not serve ${address || "a caller with no address"} (${rule})`);
  }

  #attach(connection: ConnectedClient): void {
    const { limits, log } = this.parts;
    const { relayId: id, relayName, standby, trial } = connection.hello;
    if (!id) return;
    this.#hold(connection.call, (pass) => {
      this.passes.requireNotWithdrawn(pass);
      return pass.id.startsWith(`${id}/`);
    });
    if (id !== this.#provenId(connection)) throw permissionDenied(`hello.relay_id: ${quote(id)} is not your own DID`);
    // An open relay would take a revoked node back as an unauthenticated one.
    const requireNotRevoked = (): void => {
      if (this.parts.identities.isNodeRevoked(this.parts.store, id))
        throw permissionDenied("this node has been revoked on the relay; ask the relay's owner");
    };
    requireNotRevoked();
    connection.call.hold(requireNotRevoked);
    const older = this.routingTable.linkOf(id);
    if (standby && older) throw new VoltError(Code.AlreadyExists, duplicateNodeMessage);
    if (!older && this.routingTable.links >= limits.maxAttachedNodes)
      throw overLimit("the relay has too many nodes", limits, "maxAttachedNodes");
    const sponsorId = this.#passOf(connection.call)?.sponsorId;
    if (sponsorId && !older && this.#attachedBySponsor.of(sponsorId) >= limits.maxFleetDevices)
      throw overLimit("the relay has too many devices of this fleet", limits, "maxFleetDevices");
    if (trial) return;
    if (sponsorId) this.#attachedBySponsor.hold(sponsorId, connection.call.signal);

    // The newer connection wins: the older one is most likely a dead link that has not timed out yet.
    older?.call.abort(new VoltError(Code.Aborted, duplicateNodeMessage));
    this.routingTable.attach(connection);
    let warned = false;
    connection.onRoute = (route) => {
      const isOnward = sponsorId !== undefined && route.targetId !== id;
      const cause = isOnward ? "a pass admits one node" : this.routingTable.learn(connection, route);
      if (cause && !warned)
        log.warn(
          { relay: id, target: route.targetId.slice(0, 100), cause },
          "a node behind an attached relay is left out",
        );
      warned ||= cause !== undefined;
    };
    log.info({ target: id, targetName: relayName.slice(0, 100) }, "a node attached");
    onAbort(connection.call.signal, () => {
      this.routingTable.detach(connection);
      this.lost.set(id, { id, name: relayName.slice(0, 100), time: BigInt(Math.floor(this.parts.now())) });
      log.info({ target: id }, "a node detached");
    });
  }

  #provenId({ call, hello }: ConnectedClient): string {
    if (call.caller) return call.caller.identityId;
    return deriveDid(this.parts.authenticator.provenKey(call.credentials, [keyIn(hello.relayCaPem) ?? []].flat()));
  }
}

import { X509Certificate } from "node:crypto";
import type { MessageInitShape } from "@bufbuild/protobuf";
import { LRUCache } from "lru-cache";
import { fingerprintOf, publicKeyPem } from "../../base/crypto/keys.js";
import { failedPrecondition, toVoltError } from "../../base/errors.js";
import { lruOptions } from "../../base/lru-options.js";
import type { Parameters } from "../../core/parameters/parameters.js";
import { RelayAPI } from "../../gen/tdx/volt_api/relay/v1/relay_api_pb.js";
import { OnlineStatus, type VoltEndpointSchema } from "../../gen/tdx/volt_api/volt/v1/volt_pb.js";
import type { AttachedNodeSchema } from "../../gen/voltmesh/v1/mesh_api_pb.js";
import { type Route, unary } from "../../rpc/route.js";
import type { Traffic } from "../../rpc/tunnel/multiplexer.js";
import type { Introduction } from "../../rpc/tunnel/reachable.js";
import { keyOf, type RoutingTable } from "./routing-table.js";

type Endpoint = MessageInitShape<typeof VoltEndpointSchema>;
type Keys = Pick<Endpoint, "caPem" | "publicKey" | "fingerprint">;

/** A node as one relay sees it, in a form that JSON can carry to another member of its pool. */
export interface NodeLocation {
  readonly hops: readonly Introduction[];
  readonly member: string;
  /** For a node that is attached itself. */
  readonly link: (Traffic & { address: string; sinceMs: number; tunnels: number }) | undefined;
}

interface Parts {
  readonly directory: RoutingTable;
  readonly parameters: Parameters;
  readonly caPem: string;
  readonly address: () => string;
  /** In a pool, what the other members see: of all nodes, or of one. */
  readonly elsewhere: ((targetId: string | undefined) => Promise<NodeLocation[]>) | undefined;
}

export function locationsIn(directory: RoutingTable, targetId: string | undefined, member: string): NodeLocation[] {
  return [...(targetId ? [targetId] : directory.ids())].flatMap((id) => {
    const { hops, connection } = directory.pathTo(id) ?? {};
    if (!hops || !connection) return [];
    const { call, mux: link, openedMs: sinceMs } = connection;
    const own = { ...link.traffic, address: call.credentials.address, sinceMs, tunnels: link.tunnels };
    return { hops, member, link: hops.length === 1 ? own : undefined };
  });
}

/** What a relay tells of its nodes. */
export class NodeListing {
  /** By id and certificate. Reading one and checking its key takes a millisecond, and a relay has thousands. */
  readonly #keys = new LRUCache<string, Keys>(lruOptions(20_000));

  constructor(private readonly parts: Parts) {}

  /** For the relay's owner: every node, listed or not. */
  async attached(
    thisMemberOnly: boolean,
  ): Promise<{ nodes: MessageInitShape<typeof AttachedNodeSchema>[]; poolError: string }> {
    let poolError = "";
    const elsewhere = thisMemberOnly ? undefined : this.parts.elsewhere;
    const others = await elsewhere?.(undefined).catch((error: unknown) => {
      poolError = toVoltError(error).message;
      return [];
    });
    const nodes = this.#mergeWithLocal(others, undefined).map((node) => {
      const { link, member } = node;
      const own = link && {
        address: link.address,
        since: BigInt(link.sinceMs),
        tunnels: link.tunnels,
        sentBytes: BigInt(link.sentBytes),
        receivedBytes: BigInt(link.receivedBytes),
      };
      return { endpoint: this.#endpoint(node), discoverable: isListed(node), member, ...own };
    });
    return { nodes, poolError };
  }

  route(): Route {
    return unary(RelayAPI.method.getVoltEndpoint, { access: "session" }, async ({ filter }) => {
      const { parameters, caPem, address, elsewhere } = this.parts;
      if (!parameters.current.hasRelay) throw failedPrecondition("this node is not a relay; start it with --relay");
      const targetId = (filter.case === "voltId" && filter.value) || undefined;
      const found = this.#mergeWithLocal(await elsewhere?.(targetId), targetId).filter(
        (node) =>
          isListed(node) && (filter.case !== "ownerId" || !filter.value || node.hops[0]?.relayId === filter.value),
      );
      const relay = { relayAddress: address(), relayCaPem: caPem };
      return {
        endpoint: found.map((node) => ({ ...this.#endpoint(node), ...this.#keysOf(targetOf(node)), ...relay })),
      };
    });
  }

  /** Each node once, by its shortest and then its newest path, in the order of their ids. */
  #mergeWithLocal(others: readonly NodeLocation[] | undefined, targetId: string | undefined): NodeLocation[] {
    const all = [
      ...locationsIn(this.parts.directory, targetId, this.parts.elsewhere ? this.parts.address() : ""),
      ...(others ?? []),
    ];
    all.sort((a, b) => b.hops.length - a.hops.length || (a.link?.sinceMs ?? 0) - (b.link?.sinceMs ?? 0));
    const best = new Map(all.map((node) => [targetOf(node).relayId, node]));
    return [...best.keys()].sort().map((id) => best.get(id) as NodeLocation);
  }

  #endpoint(node: NodeLocation): Endpoint {
    const { relayId: id, relayName: displayName, relayDescription: description, hasRelay } = targetOf(node);
    const via = node.hops.slice(0, -1).map(({ relayId }) => relayId);
    return { id, displayName, description, hasRelay, via, onlineStatus: OnlineStatus.ONLINE };
  }

  #keysOf(node: Introduction): Keys {
    const known = this.#keys.get(`${node.relayId} ${node.relayCaPem}`);
    if (known) return known;
    const key = keyOf(node);
    const keys = key
      ? {
          caPem: String(new X509Certificate(node.relayCaPem)),
          publicKey: publicKeyPem(key),
          fingerprint: fingerprintOf(key),
        }
      : {};
    this.#keys.set(`${node.relayId} ${node.relayCaPem}`, keys);
    return keys;
  }
}

const targetOf = ({ hops }: NodeLocation): Introduction => hops.at(-1) as Introduction;

/** A relay that hides itself hides those behind it too, whose entries would name it. */
function isListed({ hops }: NodeLocation): boolean {
  return hops.every(({ relayDiscoverable }) => relayDiscoverable);
}

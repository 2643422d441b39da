import { X509Certificate } from "node:crypto";
import type { MessageInitShape } from "@bufbuild/protobuf";
import { fingerprintOf, publicKeyPem } from "../../crypto/keys.js";
import { Code, VoltError } from "../../errors.js";
import { RelayAPI } from "../../gen/tdx/volt_api/relay/v1/relay_api_pb.js";
import { OnlineStatus, type VoltEndpointSchema } from "../../gen/tdx/volt_api/volt/v1/volt_pb.js";
import type { AttachedNodeSchema } from "../../gen/voltmesh/v1/mesh_api_pb.js";
import type { Parameters } from "../../parameters/parameters.js";
import { type Route, unary } from "../../rpc/route.js";
import type { Introduction } from "../../tunnel/reachable.js";
import { type Directory, keyOf, type Path } from "./directory.js";

type Endpoint = MessageInitShape<typeof VoltEndpointSchema>;
type Keys = Pick<Endpoint, "caPem" | "publicKey" | "fingerprint">;

interface Parts {
  readonly directory: Directory;
  readonly parameters: Parameters;
  readonly caPem: string;
  readonly address: () => string;
}

/** What a relay tells of its nodes. */
export class Listing {
  /** Reading a certificate and checking its key takes a millisecond, and a relay has thousands. */
  readonly #keys = new WeakMap<Introduction, Keys>();

  constructor(private readonly parts: Parts) {}

  /** For the relay's owner: every node, listed or not. */
  attached(): MessageInitShape<typeof AttachedNodeSchema>[] {
    return this.#paths().map((path) => {
      const { call, link, openedMs } = path.connection;
      const { sentBytes, receivedBytes } = link.traffic;
      const own = path.hops.length === 1 && {
        address: call.credentials.address,
        since: BigInt(openedMs),
        tunnels: link.tunnels,
        sentBytes: BigInt(sentBytes),
        receivedBytes: BigInt(receivedBytes),
      };
      return { endpoint: this.#endpoint(path), discoverable: isListed(path), ...own };
    });
  }

  route(): Route {
    return unary(RelayAPI.method.getVoltEndpoint, { access: "session" }, ({ filter }) => {
      const { parameters, caPem, address } = this.parts;
      if (!parameters.current.hasRelay)
        throw new VoltError(Code.FailedPrecondition, "this node is not a relay; start it with --relay");
      const found = this.#paths(filter.case === "voltId" && filter.value ? [filter.value] : undefined).filter(
        (path) =>
          isListed(path) && (filter.case !== "ownerId" || !filter.value || path.hops[0]?.relayId === filter.value),
      );
      const relay = { relayAddress: address(), relayCaPem: caPem };
      return {
        endpoint: found.map((path) => ({ ...this.#endpoint(path), ...this.#keysOf(targetOf(path)), ...relay })),
      };
    });
  }

  #paths(ids = [...this.parts.directory.ids()].sort()): Path[] {
    return ids.flatMap((id) => this.parts.directory.pathTo(id) ?? []);
  }

  #endpoint(path: Path): Endpoint {
    const { relayId: id, relayName: displayName, relayDescription: description, hasRelay } = targetOf(path);
    const via = path.hops.slice(0, -1).map(({ relayId }) => relayId);
    return { id, displayName, description, hasRelay, via, onlineStatus: OnlineStatus.ONLINE };
  }

  #keysOf(node: Introduction): Keys {
    const known = this.#keys.get(node);
    if (known) return known;
    const key = keyOf(node);
    const keys = key
      ? {
          caPem: String(new X509Certificate(node.relayCaPem)),
          publicKey: publicKeyPem(key),
          fingerprint: fingerprintOf(key),
        }
      : {};
    this.#keys.set(node, keys);
    return keys;
  }
}

const targetOf = ({ hops }: Path): Introduction => hops.at(-1) as Introduction;

/** A relay that hides itself hides those behind it too, whose entries would name it. */
function isListed({ hops }: Path): boolean {
  return hops.every(({ relayDiscoverable }) => relayDiscoverable);
}

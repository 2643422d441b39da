import { type KeyObject, X509Certificate } from "node:crypto";
import { isDeepStrictEqual } from "node:util";
import { deriveDid } from "../../base/crypto/did.js";
import { isSafeEd25519Key } from "../../base/crypto/keys.js";
import { type Limits, overLimit } from "../../base/limits.js";
import type { ConnectedClient } from "../../core/connections/connections.js";
import type { ConnectRoute } from "../../gen/tdx/volt_api/volt/v1/volt_api_pb.js";
import { type Introduction, provenMs, provesAttachment, type Reachable } from "../../rpc/tunnel/reachable.js";

export interface Path {
  /** The link that its tunnels take. */
  readonly connection: ConnectedClient;
  /** From the node that is attached on that link to the target, which may be the same. */
  readonly hops: readonly Introduction[];
}

const maxTextChars = 200;
/** An Ed25519 authority takes a quarter of this. */
const maxCertificateChars = 2048;

/** Which nodes a relay can reach, and how. Each path lists its hops, so that loops can be refused. */
export class RoutingTable implements Reachable {
  readonly #paths = new Map<string, Map<ConnectedClient, Path>>();
  /** The targets that each link leads to, its own node among them. */
  readonly #targets = new Map<ConnectedClient, Set<string>>();
  readonly #listeners = new Set<(targetId: string) => void>();

  constructor(
    private readonly nodeId: string,
    private readonly limits: Limits,
  ) {}

  /** How many nodes are attached themselves. */
  get links(): number {
    return this.#targets.size;
  }

  ids(): Iterable<string> {
    return this.#paths.keys();
  }

  /** The shortest, so that no other relay can draw away the callers of a node that is attached here. */
  pathTo(targetId: string): Path | undefined {
    let best: Path | undefined;
    for (const path of this.#paths.get(targetId)?.values() ?? [])
      if (!best || compare(path.hops, best.hops) <= 0) best = path;
    return best;
  }

  hopsTo(targetId: string): readonly Introduction[] | undefined {
    return this.pathTo(targetId)?.hops;
  }

  /** The link of a node that is attached itself. */
  linkOf(targetId: string): ConnectedClient | undefined {
    const path = this.pathTo(targetId);
    return path?.hops.length === 1 ? path.connection : undefined;
  }

  watch(listener: (targetId: string) => void): () => void {
    this.#listeners.add(listener);
    return () => this.#listeners.delete(listener);
  }

  attach(connection: ConnectedClient): void {
    this.#targets.set(connection, new Set());
    this.#set(connection, connection.hello.relayId, [trimmed(connection.hello)]);
  }

  detach(connection: ConnectedClient): void {
    for (const targetId of this.#targets.get(connection) ?? []) this.#set(connection, targetId, undefined);
    this.#targets.delete(connection);
  }

  /** Takes what an attached node says of itself, or of a node behind it. Returns why, if it is refused. */
  learn(connection: ConnectedClient, { targetId, hops }: ConnectRoute): string | undefined {
    const { relayId } = connection.hello;
    const targets = this.#targets.get(connection);
    const own = this.#paths.get(relayId)?.get(connection)?.hops[0];
    if (!targets || !own) return undefined;
    if (targetId === relayId) {
      const { relayCaPem, attachmentProof } = own;
      const renewed = trimmed({ ...(hops[0] ?? own), relayId, relayCaPem, attachmentProof });
      if (isDeepStrictEqual(renewed, own)) return undefined;
      for (const id of targets) this.#set(connection, id, this.#paths.get(id)?.get(connection)?.hops.with(0, renewed));
      return undefined;
    }
    // Half is kept for its own nodes, which a relay behind it could otherwise crowd out.
    const maxTargets = this.limits.maxNodesBehindRelay / (hops.length > 1 ? 2 : 1);
    if (!targets.has(targetId) && targets.size > maxTargets)
      return overLimit("too many nodes are behind it", this.limits, "maxNodesBehindRelay").message;
    const path = [own, ...hops.slice(0, this.limits.maxRelayHops).map(trimmed)];
    const problem = hops.length > 0 ? this.#problemWith(path, targetId) : undefined;
    this.#set(connection, targetId, hops.length > 0 && !problem ? path : undefined);
    return problem;
  }

  #problemWith(path: readonly Introduction[], targetId: string): string | undefined {
    const ids = path.map(({ relayId }) => relayId);
    if (ids.length > this.limits.maxRelayHops)
      return overLimit("it is too far away", this.limits, "maxRelayHops").message;
    if (new Set([this.nodeId, ...ids]).size <= ids.length) return "the path to it has a loop";
    const proved = path.slice(1).every((hop, index) => {
      const key = keyOf(hop);
      return key !== undefined && provesAttachment(hop.attachmentProof, key, ids[index] as string);
    });
    return proved && ids.at(-1) === targetId ? undefined : "it has not signed that it is attached there";
  }

  #set(connection: ConnectedClient, targetId: string, hops: readonly Introduction[] | undefined): void {
    const before = this.pathTo(targetId);
    const paths = this.#paths.get(targetId) ?? new Map<ConnectedClient, Path>();
    this.#targets.get(connection)?.[hops ? "add" : "delete"](targetId);
    if (hops) paths.set(connection, { connection, hops });
    else paths.delete(connection);
    if (paths.size > 0) this.#paths.set(targetId, paths);
    else this.#paths.delete(targetId);
    if (this.pathTo(targetId) !== before) for (const listener of this.#listeners) listener(targetId);
  }
}

/** Of two paths that are equally long, the one whose nodes attached later comes first: the other may be a former relay's. */
function compare(one: readonly Introduction[], other: readonly Introduction[]): number {
  let order = one.length - other.length;
  for (let index = one.length - 1; order === 0 && index > 0; index--)
    order = provenMs(other[index]?.attachmentProof) - provenMs(one[index]?.attachmentProof);
  return order;
}

/** The key of an authority's certificate, if it is a safe Ed25519 key. */
export function keyIn(certificatePem: string): KeyObject | undefined {
  try {
    return [new X509Certificate(certificatePem).publicKey].find(isSafeEd25519Key);
  } catch {
    return undefined;
  }
}

/** The node's key, if its id is derived from the key in its CA certificate. */
export function keyOf({ relayId, relayCaPem }: Introduction): KeyObject | undefined {
  const key = keyIn(relayCaPem);
  return key && deriveDid(key) === relayId ? key : undefined;
}

/** Only what is kept, at a bounded size. Copied, since a slice would keep the whole message in memory. */
function trimmed(hello: Introduction): Introduction {
  const cut = (text: string, chars = maxTextChars): string => Buffer.from(text.slice(0, chars)).toString();
  return {
    relayId: cut(hello.relayId),
    relayName: cut(hello.relayName),
    relayDescription: cut(hello.relayDescription),
    relayCaPem: cut(hello.relayCaPem, maxCertificateChars),
    attachmentProof: cut(hello.attachmentProof),
    relayDiscoverable: hello.relayDiscoverable,
    hasRelay: hello.hasRelay,
  };
}

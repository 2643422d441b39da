import type { IncomingMessage } from "node:http";
import type { Duplex } from "node:stream";
import { Action } from "../../base/actions.js";
import { joinAddress, splitAddress } from "../../base/address.js";
import { KeyedCounter } from "../../base/async/keyed-counter.js";
import { SerialQueue } from "../../base/async/serial-queue.js";
import { isHostName } from "../../base/crypto/authority.js";
import { isVoltDid } from "../../base/crypto/did.js";
import { Code, failedPrecondition, invalid, quote, unsupported, VoltError } from "../../base/errors.js";
import { hasKind, Kind } from "../../base/kinds.js";
import { overLimit } from "../../base/limits.js";
import type { ResourceRecord } from "../../core/resources/record.js";
import type { SaveHttpForwarderRequest } from "../../gen/tdx/volt_api/volt/v1/volt_api_pb.js";
import type { Caller } from "../../rpc/route.js";
import type { SiteOrigins } from "./origins.js";
import { requireRoom, type SiteParts } from "./parts.js";
import { ProxiedRequest, type ProxyClient } from "./proxy.js";
import { type Forwarder, leadsToPublication, placeOf, type Site } from "./records.js";

/** The first names of the paths that the node's own port uses, and may come to use. */
const ownPaths =
  /^\/(api|console|did|discover|files|healthz|link|metrics|relay|\.well-known|(tdx|voltmesh|grpc)\.[^/]*)(\/|$)/;

/** Matches requests on the HTTP port to sites, and connects to their servers. */
export class SiteForwarders {
  /** Makes the check for conflicts and the save atomic. */
  readonly #saves = new SerialQueue();
  readonly #openByTarget = new KeyedCounter();
  #byDomain: Map<string, (Forwarder & Site)[]> | undefined;

  constructor(
    private readonly parts: SiteParts,
    private readonly origins: SiteOrigins,
  ) {
    parts.records.onChange(() => {
      this.#byDomain = undefined;
    });
  }

  /** `domain` is empty for one of the node's own names. The longest path wins. */
  proxyFor(request: IncomingMessage, client: ProxyClient, domain: string): ProxiedRequest | undefined {
    if (!this.parts.parameters.current.enableHttpForwarding) return undefined;
    this.#byDomain ??= this.#index();
    const [asked = ""] = request.url?.split("?") ?? [];
    const forwarder = this.#byDomain.get(domain)?.find(({ path }) => asked === path || asked.startsWith(`${path}/`));
    return forwarder && new ProxiedRequest(request, client, forwarder, () => this.#dial(forwarder, client));
  }

  save(
    request: SaveHttpForwarderRequest,
    caller: Caller,
    isAuthorized = false,
  ): Promise<{ record: ResourceRecord; url: string }> {
    return this.#saves.run(async () => {
      const { store, tree, records, editor, audit, parameters } = this.parts;
      if (!parameters.current.enableHttpForwarding)
        throw failedPrecondition(
          "HTTP forwarding is off here; its owner can run `voltmesh settings enable_http_forwarding=true`",
        );
      const forwarder = this.#forwarderIn(request, caller, isAuthorized);
      const url = this.#urlOf(forwarder);
      const record = await store.write(async (tx) => {
        const resource = request.resource && {
          ...request.resource,
          name: request.resource.name || (request.create ? url : ""),
        };
        const saved = await editor.save(tx, caller, { ...request, resource }, { kinds: [Kind.httpForwarder] });
        if (request.create) requireRoom(this.parts);
        else if (records.get(saved.id)?.kind !== "forwarder")
          throw invalid("resource.id", "must name a forwarder, unless create is set");
        for (const rival of records.of("forwarder")) {
          if (rival.id === saved.id || !clash(forwarder, rival, caller)) continue;
          const old = tree.get(tx, rival.id);
          if (old?.owner !== saved.owner || !supersedes(forwarder, rival) || tree.hasChildren(tx, rival.id))
            throw new VoltError(Code.AlreadyExists, `${url} is taken, by the forwarder ${rival.id}`);
          await tree.remove(tx, old);
        }
        records.save(tx, { ...forwarder, id: saved.id });
        audit.record(
          tx,
          "privileged",
          caller,
          `forwarded ${quote(url)} to ${quote(forwarder.address)} on ${forwarder.targetId || "this node"}`,
        );
        return saved;
      });
      return { record, url };
    });
  }

  #forwarderIn(request: SaveHttpForwarderRequest, caller: Caller, isAuthorized: boolean): Forwarder {
    const { host, port, forwardHost, keepPath } = request;
    const { domain, path } = placeOf(request);
    if (request.authEnabled) throw unsupported("auth_enabled", "sign-in for sites");
    if (!domain && !path) throw invalid("domain or path", "is required");
    if (domain && (!isHostName(domain) || this.parts.isOwnHost(domain)))
      throw invalid(
        "domain",
        "must be a host name with no scheme or port, and not one of this node's own; use path for those",
      );
    if (path && (!/^(\/[\w~-][\w.~-]*)+$/.test(path) || path.length > 256))
      throw invalid("path", 'must be like "/shop" or "/team/wiki", in letters, digits and "._~-"');
    if (!domain && ownPaths.test(path)) throw invalid("path", `cannot be ${quote(path)}, which the node uses itself`);
    const address = joinAddress(host, port);
    if (!isHostName(host) || !splitAddress(address)?.port)
      throw invalid("host and port", "must be where the site's server listens");
    return {
      kind: "forwarder",
      domain,
      path,
      address,
      targetId: this.#targetIn(request, caller, isAuthorized),
      forwardHost,
      keepPath,
    };
  }

  #targetIn({ targetIdentity }: SaveHttpForwarderRequest, caller: Caller, isAuthorized: boolean): string {
    const { store, tree, policy } = this.parts;
    const target = targetIdentity || (caller.isOwner ? tree.rootId : caller.identityId);
    if (target === tree.rootId) {
      // Or each node that may publish here could also put this machine's own ports on the web.
      if (!isAuthorized) policy.requirePrivilege(store, caller, "volt:expose");
      return "";
    }
    if (target && (target === caller.identityId || (caller.isOwner && isVoltDid(target)))) return target;
    const identity = policy.require(store, caller, Action.write, target, "target_identity");
    if (!hasKind(identity.kinds, Kind.identity)) throw invalid("target_identity", "must be a node's DID");
    return identity.id;
  }

  #urlOf({ domain, path }: Forwarder): string {
    const url = new URL(`${path}/`, this.parts.httpAddress());
    if (domain) url.hostname = domain;
    return url.href;
  }

  #index(): Map<string, (Forwarder & Site)[]> {
    const byDomain = new Map<string, (Forwarder & Site)[]>();
    for (const forwarder of this.parts.records.of("forwarder").sort((a, b) => b.path.length - a.path.length))
      byDomain.set(forwarder.domain, [...(byDomain.get(forwarder.domain) ?? []), forwarder]);
    return byDomain;
  }

  /** Site requests are unauthenticated, so they may use only some of a node's tunnels. */
  async #dial(forwarder: Forwarder & Site, client: ProxyClient): Promise<Duplex> {
    const { targetId, address } = forwarder;
    const { limits } = this.parts;
    if (this.#openByTarget.of(targetId) >= limits.maxSiteRequests)
      throw overLimit("the site is busy", limits, "maxSiteRequests");
    const release = this.#openByTarget.add(targetId);
    try {
      const connection = targetId
        ? await this.parts.tunnelTo(targetId, address, client.address)
        : await this.origins.dial(forwarder, address);
      return connection.once("close", release);
    } catch (error) {
      release();
      throw error;
    }
  }
}

/** Whoever serves a part of a site can act for all of it, so only the owner may share one out among nodes. */
function clash(one: Forwarder, other: Forwarder, { isOwner }: Caller): boolean {
  if (one.domain !== other.domain) return false;
  if (one.targetId === other.targetId || isOwner) return one.path === other.path;
  return one.domain !== "" || `${one.path}/`.startsWith(`${other.path}/`) || other.path.startsWith(`${one.path}/`);
}

/** A node has one publication at an address, so an earlier one's forwarder was left by a stop or a lost link. */
function supersedes(one: Forwarder, other: Forwarder): boolean {
  return one.targetId === other.targetId && leadsToPublication(one) && leadsToPublication(other);
}

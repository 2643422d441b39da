import type { Duplex } from "node:stream";
import { onAbort } from "../base/async/abort.js";
import { failedPrecondition } from "../base/errors.js";
import { addressesOf, type RelayAddress } from "../client/config.js";
import type { Core } from "../core/core.js";
import type { Job } from "../core/jobs/authorization.js";
import type { InvokeRequest } from "../gen/tdx/volt_api/volt/v1/volt_api_pb.js";
import { MeshAPI, type StorageStatus } from "../gen/voltmesh/v1/mesh_api_pb.js";
import type { Hub } from "../relay/hub/hub.js";
import { NodeListing } from "../relay/hub/listing.js";
import type { InvokeCall } from "../relay/tunnel-route.js";
import { forwardPage, pagePassRoutes } from "../relay/uplink/page-routes.js";
import { RegistrySync } from "../relay/uplink/registry-sync.js";
import { examineUplink, peersOn, uplinkMessage } from "../relay/uplink/report.js";
import { SavedRelays } from "../relay/uplink/saved-relays.js";
import { defaultSettings, type UplinkSettings, type UplinkTarget } from "../relay/uplink/settings.js";
import { Uplinks } from "../relay/uplink/uplinks.js";
import { type Caller, type Route, unary } from "../rpc/route.js";
import type { ContactPublisher } from "./contact-publisher.js";
import type { GrpcServer } from "./grpc/server.js";
import type { NodeIdentity } from "./node-identity.js";
import type { PoolMembership } from "./pool.js";

interface Parts {
  readonly self: NodeIdentity;
  readonly hub: Hub;
  readonly grpc: GrpcServer;
  readonly contactPublisher: ContactPublisher;
  readonly membership: PoolMembership | undefined;
}

const usualGraceMs = 10_000;

/** The node's uplinks, joined to its hub, and the methods that report on both. */
export class RelayConnections {
  /** Set once the features are open. */
  storageStatus: ((caller: Caller) => StorageStatus) | undefined;
  readonly uplinks: Uplinks;
  readonly target: UplinkTarget;
  /** Set before any uplink is. */
  dialSite!: UplinkTarget["dialSite"];
  readonly #hub: Hub;
  readonly #saved: SavedRelays;
  readonly #sync: RegistrySync;
  readonly #listing: NodeListing;
  readonly #membership: PoolMembership | undefined;

  constructor(
    private readonly core: Core,
    { self, hub, grpc, contactPublisher, membership }: Parts,
  ) {
    this.#membership = membership;
    this.#hub = hub;
    const { store, tree, parameters, dispatcher, limits, log, now } = core;
    this.target = {
      nodeId: self.id,
      signingKey: self.keyFile.key,
      behind: hub.routingTable,
      dispatcher,
      limits,
      now,
      takesVoltTunnels: () => !parameters.current.disableVoltTunnels,
      acceptTls: (socket, connection) => grpc.accept(socket, connection),
      dialSite: (...given) => this.#dialSiteUnlessRevoked(...given),
      introduce() {
        const { name = "", description = "" } = tree.get(store, self.id) ?? {};
        const { discoverable: relayDiscoverable, hasRelay } = parameters.current;
        const texts = { relayName: name, relayDescription: description.slice(0, 200) };
        return { relayId: self.id, relayCaPem: self.caPem, relayDiscoverable, hasRelay, ...texts };
      },
    };
    this.#sync = new RegistrySync(core);
    this.uplinks = new Uplinks({
      target: this.target,
      log,
      store,
      whileAttached: (...given) => this.#sync.run(...given),
    });
    core.authorization.addJobs(() => this.uplinks.all.map(({ settings }) => this.#jobOf(settings.relay.id)));
    this.#saved = new SavedRelays(core, this.uplinks);
    this.#listing = new NodeListing({
      directory: hub.routingTable,
      parameters,
      caPem: self.caPem,
      address: () => contactPublisher.address(),
      elsewhere: membership && ((targetId) => membership.others.locations(targetId)),
    });
  }

  /** The saved relays, and those that the flags give, whose addresses and codes win. */
  async settingsWith(via: readonly RelayAddress[]): Promise<UplinkSettings[]> {
    const all = new Map((await this.#saved.all()).map((settings) => [settings.relay.id, settings]));
    for (const contact of via) {
      const [address = "", ...addresses] = new Set(via.filter(({ id }) => id === contact.id).flatMap(addressesOf));
      const given = Object.fromEntries(Object.entries(contact).filter(([, value]) => value !== undefined));
      const before: UplinkSettings = all.get(contact.id) ?? defaultSettings(contact, nameOf(contact));
      all.set(contact.id, { ...before, enabled: true, relay: { ...before.relay, ...given, address, addresses } });
    }
    return [...all.values()];
  }

  routes(): Route[] {
    const options = { access: { privilege: "volt:get-status" } };
    return [
      ...this.#saved.routes(),
      this.#listing.route(),
      this.#hub.passes.route(),
      ...pagePassRoutes(this.#pageParts()),

      unary(MeshAPI.method.getStatus, options, async ({ includePeers, thisMemberOnly }, { caller, signal }) => {
        const { relayId: id, relayName: name, hasRelay } = this.target.introduce();
        const attached = await this.#listing.attached(thisMemberOnly);
        const uplinks = this.uplinks.all.map(async (uplink) => ({
          ...uplinkMessage(uplink, this.#sync.positionAt(uplink.settings.relay.id)),
          peers: includePeers ? await peersOn(uplink, signal) : [],
        }));
        const relayOpen = hasRelay && this.core.parameters.current.relayOpen;
        const pool = this.#membership?.pool.members;
        const members = pool ? [pool.self, ...pool.others].map(({ address, draining }) => ({ address, draining })) : [];
        const present = new Set(attached.nodes.map(({ endpoint }) => endpoint?.id));
        const lost = [...this.#hub.lost.values()].filter((node) => !present.has(node.id));
        const storage = this.storageStatus?.(caller);
        return {
          id,
          name,
          hasRelay,
          relayOpen,
          uplinks: await Promise.all(uplinks),
          members,
          lost,
          storage,
          ...attached,
        };
      }),

      unary(MeshAPI.method.drainMember, { access: { privilege: "volt:shutdown" } }, async ({ graceMs }) => {
        if (!this.#membership) throw failedPrecondition("this node is not a member of a pool");
        return { nodes: await this.#membership.memberDrain.drain(graceMs ?? usualGraceMs) };
      }),

      unary(MeshAPI.method.examineUplinks, options, async (_request, { signal }) => {
        const enabled = this.uplinks.all.filter(({ settings }) => settings.enabled);
        return {
          examinations: (await Promise.all(enabled.map((uplink) => examineUplink(uplink, this.target, signal)))).flat(),
        };
      }),
    ];
  }

  readonly forwardPage = (first: InvokeRequest, call: InvokeCall): Promise<void> =>
    forwardPage(this.#pageParts(), first, call);

  #pageParts(): Parameters<typeof pagePassRoutes>[0] {
    const { store, audit, now } = this.core;
    return { store, audit, now, target: this.target, uplinks: this.uplinks, passes: this.#hub.passes };
  }

  #jobOf(relayId: string): Job {
    return { kind: "relay uplink", resourceId: this.uplinks.get(relayId)?.settings.resourceId ?? "", nodeId: relayId };
  }

  /** A revoked relay loses the sites, which it can read. It keeps the encrypted tunnels, so the owner is not cut off. */
  async #dialSiteUnlessRevoked(relayId: string, mayReachAll: boolean, address: string): Promise<Duplex> {
    const lifetime = new AbortController();
    this.core.authorization.hold(this.#jobOf(relayId), lifetime);
    try {
      const socket = await this.dialSite(relayId, mayReachAll, address);
      onAbort(lifetime.signal, () => socket.destroy());
      return socket.once("close", () => lifetime.abort());
    } catch (error) {
      lifetime.abort();
      throw error;
    }
  }
}

function nameOf(contact: RelayAddress & { display_name?: unknown }): string {
  return typeof contact.display_name === "string" && contact.display_name ? contact.display_name : contact.address;
}

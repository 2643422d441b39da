import { join } from "node:path";
import { pino } from "pino";
import { onAbort } from "../base/async/abort.js";
import { Teardown } from "../base/async/teardown.js";
import { limitsWith } from "../base/limits.js";
import { checkName } from "../base/names.js";
import { checkNetworks } from "../base/networks.js";
import type { ParameterValues } from "../base/parameter-values.js";
import { VoltClient } from "../client/client.js";
import type { ClientConfig } from "../client/config.js";
import { readFleetKey, relayAddressFrom } from "../client/invitation.js";
import { buildCore } from "../core/core.js";
import { LargeDeletions } from "../core/resources/large-deletions.js";
import { coreRoutes } from "../core/routes.js";
import { removeScratchStores } from "../core/store/scratch.js";
import { Scrubber } from "../core/store/scrubber.js";
import { connectRoute } from "../relay/connect-route.js";
import { Hub } from "../relay/hub/hub.js";
import { invokeIds } from "../relay/invoke-ids.js";
import { invokeRoute } from "../relay/tunnel-route.js";
import { healthRoutes, Readiness } from "../rpc/health.js";
import { reflectionRoutes } from "../rpc/reflection.js";
import { hostsFor } from "./addresses.js";
import { backupRoute } from "./backup/route.js";
import { checkRoute } from "./check/route.js";
import { ContactPublisher, type NodeContact } from "./contact-publisher.js";
import { makeDataFolder, openStore, requireNoRepairLeftovers } from "./data-folder.js";
import { openFeatures } from "./features.js";
import { fleetHostOf } from "./fleet-host.js";
import { GrpcServer } from "./grpc/server.js";
import { asSession, InProcessClient } from "./http/pages/in-process-client.js";
import type { HttpCertificate } from "./http/server.js";
import { loadSelf, saveSelf, selfOfPool } from "./node-identity.js";
import { admitOwner, lastOwnerKey } from "./owner.js";
import { checkOperators, checkOrigins } from "./parameter-changes.js";
import { PeerDialer } from "./peer-dialer.js";
import { RelayConnections } from "./relay-connections.js";
import { nodeRoutes } from "./routes.js";
import { checkSettings, type NodeSettings } from "./settings.js";
import { siteNetworkOf } from "./site-network.js";
import { storageStatus } from "./storage-status.js";
import { openWeb } from "./web.js";

/** A running node. */
export interface VoltNode {
  /** The content of `volt.json`. */
  readonly volt: NodeContact;
  /** The content of `owner.json`, with the key not encrypted. */
  readonly owner: ClientConfig;
  readonly certsDir: string;
  /** Whether its key has a passphrase, which then also encrypts the keys in the owner's files. */
  readonly isSealed: boolean;
  /** How many calls are in progress. */
  readonly openCalls: number;
  /** Resolves when the node has stopped, by `close` or by a call to Shutdown. Rejects if damage to its store stopped it. */
  readonly closed: Promise<void>;
  /** A client as its owner, which closes with the node. */
  client(): VoltClient;
  /** Resolves when the node is attached to each of its relays. */
  attached(): Promise<void>;
  /** Gives the HTTP port a renewed certificate chain and its key, in PEM. It throws if they do not go together. */
  setHttpCertificate(certificate: HttpCertificate): void;
  /** Ends the open calls, finishes the writes, and frees the ports and the folder. */
  close(): Promise<void>;
}

/** Starts a node, and resolves once it takes calls. It does not wait for relays. */
export async function startNode(settings: NodeSettings): Promise<VoltNode> {
  checkSettings(settings);
  const teardown = new Teardown();
  try {
    return await start(settings, teardown);
  } catch (error) {
    await teardown.close();
    throw error;
  }
}

async function start(settings: NodeSettings, teardown: Teardown): Promise<VoltNode> {
  const { dataDir, certsDir = join(dataDir, "certs"), log = pino({ enabled: false }), now = Date.now } = settings;
  const limits = limitsWith(settings.limits);
  const hosts = hostsFor(settings.host ?? "127.0.0.1", settings.advertise);
  if (settings.name !== undefined) checkName("--name", settings.name, limits);
  checkOperators("--trust", settings.trust ?? [], limits);
  checkOrigins("--http-origin", settings.httpOrigins ?? [], limits);
  if (Array.isArray(settings.httpBehindProxy)) checkNetworks("--http-proxy-from", settings.httpBehindProxy);
  const via = (settings.via ?? []).map(relayAddressFrom);
  if (settings.fleetKey !== undefined) readFleetKey(settings.fleetKey);

  await makeDataFolder(dataDir);
  const store = teardown.add(await openStore(dataDir, limits, log, now));
  const { clock } = store;
  store.keepClock();
  const environment = { store, limits, log, now };
  const membership =
    settings.pool && (await (await import("./pool.js")).PoolMembership.open(settings.pool, environment, teardown));
  const self = await (membership ? selfOfPool(membership.key, store) : loadSelf(settings, store));
  // The core expires access by the clock's latest estimate. The rest use the system clock, which peers compare with theirs.
  const core = { ...buildCore({ ...environment, now: clock.latest }, self, flagsIn(settings)), now };
  const { dispatcher } = core;
  const contactPublisher = teardown.add(
    new ContactPublisher(core, self, hosts, { dataDir, certsDir }, settings.httpTls ? "https" : "http"),
  );
  const hub = new Hub(core);
  await membership?.joinHub(core, hub);
  const grpc = new GrpcServer(dispatcher, limits, now, core.derivedKeys.secret("TLS tickets", 48));
  const relayConnections = new RelayConnections(core, { self, hub, grpc, contactPublisher, membership });
  const nextInvokeId = await invokeIds(store);
  const asOwner = (): InProcessClient =>
    new InProcessClient(core, asSession(ownerSession.sessionId, { address: "", presentedMs: now() }));
  const siteNetwork = siteNetworkOf(core, {
    contactPublisher,
    hub,
    relayConnections,
    membership,
    nextInvokeId,
    asOwner,
    stopping: teardown.stopping,
  });
  await removeScratchStores(dataDir);
  await core.encryption.load();
  core.encryption.conversion.add(async () => (store.cipher.coversAll ? requireNoRepairLeftovers(dataDir) : undefined));
  const largeDeletions = new LargeDeletions(core);
  dispatcher.add(coreRoutes(core, contactPublisher, largeDeletions));
  const features = await openFeatures({
    ...core,
    addresses: contactPublisher,
    folders: { dataDir, certsDir, privatePaths: settings.privatePaths ?? [] },
    peers: new PeerDialer(core, self.keyFile.key),
    pool: membership?.pool,
    siteNetwork,
    fleetHost: fleetHostOf(core, {
      nodeKey: self.keyFile.key,
      uplinks: relayConnections.uplinks,
      passes: hub.passes,
      startKey: settings.fleetKey,
      asOwner,
    }),
    teardown,
  });
  relayConnections.dialSite = (relayId, mayReachAll, address) =>
    features.siteOrigins.dialFor(relayId, mayReachAll, address);
  relayConnections.storageStatus = (caller) => storageStatus(features, self.keyFile, caller);
  const lastKey = await lastOwnerKey(join(dataDir, "owner.json"), self.keyFile.passphrase);
  const ownerSession = await store.write(async (tx) => {
    await saveSelf(tx, core.tree, self, settings.name);
    core.registry.introduceNode(tx);
    return admitOwner(tx, core, self.firstOwnerKey, lastKey ?? membership?.key.ownerKey);
  });

  await largeDeletions.finishInterrupted();
  await store.keepReserve();

  const certificate = await self.authority.issueServer(hosts.all);
  const stop = (): void =>
    void teardown.close().catch((error: unknown) => log.error({ err: error }, "the node did not stop cleanly"));
  const scrubber = teardown.add(new Scrubber(store.database, limits, log, stop));
  // The uplinks close after the port, whose tunnels they carry.
  const uplinks = teardown.add(relayConnections.uplinks);
  teardown.add(grpc);
  const refresh = async (): Promise<void> => {
    uplinks.reintroduce();
    return contactPublisher.refresh();
  };
  const { keyFile } = self;
  const readiness = new Readiness(teardown.stopping);
  const members = membership?.pool.members;
  members?.onChange(() => members.self.draining && readiness.drain());
  const web = openWeb(features, {
    settings,
    target: relayConnections.target,
    asOwner,
    readiness,
    contact: () => contactPublisher.contact(),
  });
  const http = teardown.add(web.server);
  dispatcher.add([
    ...nodeRoutes(core, { settings, contactPublisher, keyFile, certPem: certificate.certPem, refresh, stop }),
    backupRoute(features, keyFile, scrubber),
    checkRoute(features, scrubber),
    ...relayConnections.routes(),
    ...web.routes,
    connectRoute(core, hub.admits),
    invokeRoute([features.serviceRouter, hub], nextInvokeId, limits, membership?.others, relayConnections.forwardPage),
    ...healthRoutes(dispatcher, readiness),
    ...reflectionRoutes(dispatcher),
  ]);
  const relays = await relayConnections.settingsWith(via);
  contactPublisher.ports.grpc = await grpc.listen(hosts.listen, settings.port ?? 0, certificate, self.caPem);
  for (const relay of relays) uplinks.set(relay);
  // It begins to close at once, so that its wait and that for the open calls overlap.
  const conversion = teardown.add(core.encryption.conversion);
  onAbort(teardown.stopping, () => void conversion.close());
  // Closed before the transports, so that they can still tell callers why their calls ended.
  teardown.add(dispatcher);
  contactPublisher.ports.http = await http.listen(hosts.listen, settings.httpPort ?? 0);
  await membership?.start(core, contactPublisher, siteNetwork.dialSite);
  await contactPublisher.start(ownerSession);
  await features.start();
  conversion.start();
  scrubber.start();

  // Time alone ends sessions, credentials, a policy's hours and the owner's certificates.
  const timer = setInterval(() => {
    // So that an idle node notices a jump of the clock, and saves the time.
    clock.now();
    core.changed();
    refresh().catch((error: unknown) => log.warn({ err: error }, "the owner's files could not be renewed"));
  }, limits.recheckMs);
  teardown.add({ close: () => clearInterval(timer) });

  return {
    get volt() {
      return contactPublisher.published.volt;
    },
    get owner() {
      return contactPublisher.published.owner;
    },
    get openCalls() {
      return core.openCalls.size;
    },
    get isSealed() {
      return keyFile.hasPassphrase;
    },
    certsDir,
    closed: teardown.closed,
    client: () => teardown.add(new VoltClient(contactPublisher.published.owner)),
    async attached() {
      await Promise.all(uplinks.all.filter(({ settings }) => settings.enabled).map((uplink) => uplink.attached()));
    },
    setHttpCertificate: (renewed) => http.setCertificate(renewed),
    close: () => teardown.close(),
  };
}

function flagsIn({ challengeCode, relay, trust, httpOrigins, enableTerminal }: NodeSettings): Partial<ParameterValues> {
  return {
    ...(enableTerminal && { enableTerminal }),
    ...(challengeCode && { authenticateChallenge: challengeCode, approveOnChallenge: true }),
    ...(trust?.length && { trustedOperators: [...trust] }),
    ...(httpOrigins?.length && { httpOrigins: [...httpOrigins] }),
    ...(relay && { hasRelay: relay !== "off", relayOpen: relay === "open" }),
  };
}

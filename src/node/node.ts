import { join, resolve } from "node:path";
import { pino } from "pino";
import { joinAddress } from "../address.js";
import type { ClientConfig, VoltContact } from "../client/config.js";
import { fingerprintOf, publicKeyPem } from "../crypto/keys.js";
import { invalid, quote, systemCode } from "../errors.js";
import { PolicyDecision } from "../gen/tdx/volt_api/volt/v1/volt_pb.js";
import { defaultLimits } from "../limits.js";
import { Uplink } from "../relay/uplink/uplink.js";
import { checkName } from "../resources/names.js";
import { makeDirectory } from "../store/disk.js";
import { Store } from "../store/store.js";
import { GrpcServer } from "../transports/grpc/server.js";
import { HttpServer } from "../transports/http/server.js";
import { apiVersion } from "../version.js";
import { hostsFor } from "./addresses.js";
import { buildCore } from "./core.js";
import { addFeatures } from "./features.js";
import { admitOwner, lastOwnerKey, ownerCredentials, ownerName } from "./owner.js";
import { publishFiles } from "./published-files.js";
import { nodeRoutes, type Parameters } from "./routes.js";
import { loadSelf, saveSelf } from "./self.js";
import type { NodeSettings } from "./settings.js";
import { Teardown } from "./teardown.js";

/** A running node. */
export interface VoltNode {
  /** The content of `volt.json`. */
  readonly volt: VoltContact & Record<"address" | "http_address" | "display_name", string>;
  /** The content of `owner.json`. */
  readonly owner: ClientConfig;
  readonly certsDir: string;
  /** How many calls are in progress. */
  readonly openCalls: number;
  /** Resolves when the node is attached to each of its relays. */
  attached(): Promise<void>;
  /** Ends the open calls, finishes the writes, and frees the ports and the folder. */
  close(): Promise<void>;
}

/** Starts a node, and resolves once it takes calls. It does not wait for relays. */
export async function startNode(settings: NodeSettings): Promise<VoltNode> {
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
  const limits = { ...defaultLimits, ...settings.limits };
  const hosts = hostsFor(settings.host ?? "127.0.0.1", settings.advertise);
  if (settings.name !== undefined) checkName("--name", settings.name, limits);

  await makeDirectory(dataDir).catch((error: unknown) => {
    throw invalid("--data", `${quote(dataDir)} cannot be made a folder (${systemCode(error)})`);
  });
  const store = teardown.add(await Store.open(join(dataDir, "store"), limits, log));
  const self = await loadSelf(dataDir, store, settings.name);
  const core = buildCore(store, self, { limits, log, now });
  const { dispatcher } = core;
  await addFeatures(core, settings, teardown);
  const lastKey = await lastOwnerKey(join(dataDir, "owner.json"));
  const ownerSession = await store.write(async (tx) => {
    await saveSelf(tx, core.tree, self);
    return admitOwner(tx, core, self.firstOwnerKey, lastKey);
  });

  const certificate = await self.authority.issueServer(hosts.all);
  const keys = { ca_pem: self.caPem, public_key: publicKeyPem(self.key), fingerprint: fingerprintOf(self.key) };
  const ports = { grpc: 0, http: 0 };
  const contactAt = (host: string, port = ports.grpc): VoltNode["volt"] => ({
    id: self.id,
    display_name: self.name,
    address: joinAddress(host, port),
    http_address: `http://${joinAddress(host, ports.http)}`,
    ...keys,
  });
  const contact = (): VoltNode["volt"] => contactAt(hosts.advertised.host, hosts.advertised.port);
  const startedMs = now();
  dispatcher.add(nodeRoutes(() => parametersOf(settings, contact(), ports, certificate.certPem, startedMs)));

  const pages = new Map<string, () => unknown>([
    ["/discover", contact],
    ["/healthz", () => ({ status: "serving" })],
  ]);
  ports.grpc = await teardown
    .add(new GrpcServer(dispatcher, limits, now))
    .listen(hosts.listen, settings.port ?? 0, certificate, self.caPem);
  const target = { nodeId: self.id, name: self.name, caPem: self.caPem, signingKey: self.key, dispatcher, limits, now };
  const uplinks = (settings.via ?? []).map((relay) => teardown.add(new Uplink(relay, target, log)));
  // Before the transports, so that they can still tell callers why their calls ended.
  teardown.add(dispatcher);
  ports.http = await teardown.add(new HttpServer(pages)).listen(hosts.listen, settings.httpPort ?? 0);

  const volt = contact();
  const { credential, tls } = await ownerCredentials(core, ownerSession);
  const owner = { client_name: ownerName, credential, volt: contactAt(hosts.local) };
  await publishFiles(dataDir, certsDir, { volt, owner, tls });
  return {
    volt,
    owner,
    certsDir,
    get openCalls() {
      return core.openCalls.size;
    },
    async attached() {
      await Promise.all(uplinks.map((uplink) => uplink.attached()));
    },
    close: () => teardown.close(),
  };
}

function parametersOf(
  { dataDir, relay = "off", challengeCode, advertise }: NodeSettings,
  volt: VoltNode["volt"],
  ports: Record<"grpc" | "http", number>,
  certPem: string,
  startedMs: number,
): Parameters {
  return {
    id: volt.id,
    name: volt.display_name,
    address: volt.address,
    fixedHost: advertise,
    grpcPort: ports.grpc,
    httpPort: ports.http,
    enableHttpServer: true,
    location: resolve(dataDir),
    dbDriver: "leveldb",
    keyStrategy: "file",
    keyId: volt.fingerprint,
    caPem: volt.ca_pem,
    certPem,
    hasRelay: relay !== "off",
    relayOpen: relay === "open",
    approveOnChallenge: Boolean(challengeCode),
    catchAllAuthDecision: PolicyDecision.PROMPT,
    version: apiVersion,
    startTime: BigInt(startedMs),
  };
}

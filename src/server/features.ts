import type { KeyObject } from "node:crypto";
import { homedir } from "node:os";
import { Events } from "../apis/events/events.js";
import type { ContentFiles } from "../apis/files/content/content-files.js";
import { checkFolder } from "../apis/files/disk/link-routes.js";
import { type Folders, openFiles } from "../apis/files/feature.js";
import { forwardingRoutes } from "../apis/forwarding/routes.js";
import { openSecrets } from "../apis/secrets/feature.js";
import { ServiceHosts } from "../apis/services/hosting.js";
import { ServiceRouter } from "../apis/services/router.js";
import { serviceRoutes } from "../apis/services/routes.js";
import { openSynapses } from "../apis/sync/feature.js";
import { openWires } from "../apis/wires/feature.js";
import type { Teardown } from "../base/async/teardown.js";
import { auditRoutes } from "../core/audit/routes.js";
import { revocationRoute } from "../core/auth/credentials/revocation-route.js";
import { credentialRoutes } from "../core/auth/credentials/routes.js";
import { didRoutes } from "../core/auth/dids/routes.js";
import { identityRoutes } from "../core/auth/identity/identity-routes.js";
import { joinRoutes, type NodeAddresses } from "../core/auth/identity/join-routes.js";
import { sessionRoutes } from "../core/auth/identity/session-routes.js";
import { signingRoutes } from "../core/auth/identity/signing-routes.js";
import { questionRoutes } from "../core/auth/policy/question-routes.js";
import { ruleRoutes } from "../core/auth/policy/rule-routes.js";
import type { Core } from "../core/core.js";
import { listRoutes } from "../core/resources/list-routes.js";
import { resourceRoutes } from "../core/resources/routes.js";
import { connectRoute } from "../relay/connect-route.js";
import type { Hub } from "../relay/hub/hub.js";
import { invokeIds } from "../relay/invoke-ids.js";
import { invokeRoute } from "../relay/invoke-route.js";
import { healthRoutes, Readiness } from "../rpc/health.js";
import { reflectionRoutes } from "../rpc/reflection.js";
import { PeerDialer } from "./peers.js";
import type { PoolMembership } from "./pool.js";

/** Opens each feature, and gives the dispatcher its methods. `start` begins those that call out. */
export async function addFeatures(
  core: Core,
  folders: Folders,
  nodeKey: KeyObject,
  whereabouts: NodeAddresses,
  { hub, membership }: { readonly hub: Hub; readonly membership: PoolMembership | undefined },
  teardown: Teardown,
): Promise<{
  start(): Promise<void>;
  nextInvokeId(): bigint;
  contentFiles: ContentFiles;
  readiness: Readiness;
  checkFolder(path: string, field: string): Promise<string>;
}> {
  const { store, dispatcher, limits, log } = core;
  const files = await openFiles(core, folders, teardown);
  const peers = new PeerDialer(core, nodeKey);
  const { charge } = files.quotas;
  const wires = openWires(core, peers, charge, membership, teardown);
  const synapses = openSynapses(core, peers, { files: files.attachments, charge }, teardown);
  const secrets = openSecrets(core, peers, teardown);
  const onError = (error: unknown): void => log.debug({ err: error }, "a change of online status was not announced");
  const hosting = new ServiceHosts({
    ...core,
    caPem: core.authority.certPem,
    nodeAddress: () => whereabouts.address(),
    onError,
  });
  new Events(core);
  const nextInvokeId = await invokeIds(store);
  const readiness = new Readiness(teardown.stopping);
  const members = membership?.pool.members;
  members?.onChange(() => members.self.draining && readiness.drain());
  dispatcher.add([
    ...joinRoutes(core, whereabouts),
    ...sessionRoutes(core),
    ...identityRoutes(core),
    ...signingRoutes(core),
    ...didRoutes(core),
    ...credentialRoutes(core),
    revocationRoute(core),
    ...resourceRoutes(core),
    ...listRoutes(core),
    ...ruleRoutes(core),
    ...questionRoutes(core),
    ...auditRoutes(core.audit),
    ...files.routes,
    ...wires.routes,
    ...synapses.routes,
    ...secrets.routes,
    ...serviceRoutes(core, hosting),
    ...forwardingRoutes(core),
    connectRoute(core, hub.admits),
    invokeRoute([new ServiceRouter(core, hosting), hub], nextInvokeId, limits, membership?.others),
    ...healthRoutes(() => dispatcher.routes, readiness),
    ...reflectionRoutes(() => dispatcher.routes),
  ]);
  return {
    nextInvokeId,
    readiness,
    contentFiles: files.contentFiles,
    checkFolder: (path, field) => checkFolder(files.disks, path.replace(/^~(?=\/|$)/, homedir), field),
    async start() {
      await wires.start();
      await synapses.start();
      await secrets.start();
    },
  };
}

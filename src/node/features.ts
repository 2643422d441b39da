import type { KeyObject } from "node:crypto";
import { homedir } from "node:os";
import { auditRoutes } from "../audit/routes.js";
import { connectRoute } from "../connections/connect-route.js";
import { invokeIds } from "../connections/invoke-ids.js";
import { invokeRoute } from "../connections/invoke-route.js";
import { revocationRoute } from "../credentials/revocation-route.js";
import { credentialRoutes } from "../credentials/routes.js";
import { didRoutes } from "../dids/routes.js";
import { Events } from "../events/events.js";
import type { ContentFiles } from "../files/content/content-files.js";
import { checkFolder } from "../files/disk/link-routes.js";
import { forwardingRoutes } from "../forwarding/routes.js";
import { identityRoutes } from "../identity/identity-routes.js";
import { joinRoutes, type Whereabouts } from "../identity/join-routes.js";
import { sessionRoutes } from "../identity/session-routes.js";
import { signingRoutes } from "../identity/signing-routes.js";
import { questionRoutes } from "../policy/question-routes.js";
import { ruleRoutes } from "../policy/rule-routes.js";
import type { Hub } from "../relay/hub/hub.js";
import { listRoutes } from "../resources/list-routes.js";
import { resourceRoutes } from "../resources/routes.js";
import { healthRoutes, Readiness } from "../rpc/health.js";
import { reflectionRoutes } from "../rpc/reflection.js";
import { Hosting } from "../services/hosting.js";
import { ServiceRouter } from "../services/router.js";
import { serviceRoutes } from "../services/routes.js";
import type { Core } from "./core.js";
import { type Folders, openFiles } from "./files.js";
import { Peers } from "./peers.js";
import type { Membership } from "./pool.js";
import { openSecrets } from "./secrets.js";
import { openSynapses } from "./synapses.js";
import type { Teardown } from "./teardown.js";
import { openWires } from "./wires.js";

/** Opens each feature, and gives the dispatcher its methods. `start` begins those that call out. */
export async function addFeatures(
  core: Core,
  folders: Folders,
  nodeKey: KeyObject,
  whereabouts: Whereabouts,
  { hub, membership }: { readonly hub: Hub; readonly membership: Membership | undefined },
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
  const [peers, { charge }] = [new Peers(core, nodeKey), files.quotas];
  const wires = openWires(core, peers, charge, membership, teardown);
  const synapses = openSynapses(core, peers, { files: files.attachments, charge }, teardown);
  const secrets = openSecrets(core, peers, teardown);
  const onError = (error: unknown): void => log.debug({ err: error }, "a change of online status was not announced");
  const hosting = new Hosting({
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
    connectRoute(core, hub.welcomes),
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

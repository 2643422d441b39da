import { join } from "node:path";
import { connectionRoutes } from "../connections/routes.js";
import { ContentStore } from "../files/content-store.js";
import { fileRoutes } from "../files/routes.js";
import { identityRoutes } from "../identity/routes.js";
import { accessRoutes } from "../policy/routes.js";
import { Hub } from "../relay/hub/hub.js";
import { invokeIds } from "../relay/hub/invoke-ids.js";
import { hubRoutes } from "../relay/hub/routes.js";
import { listRoutes } from "../resources/list-routes.js";
import { resourceRoutes } from "../resources/routes.js";
import { healthRoutes } from "../rpc/health.js";
import { reflectionRoutes } from "../rpc/reflection.js";
import { Rooms } from "../synapses/rooms.js";
import { synapseRoutes } from "../synapses/routes.js";
import { wireRoutes } from "../wires/routes.js";
import type { Core } from "./core.js";
import type { NodeSettings } from "./settings.js";
import type { Teardown } from "./teardown.js";

/** Opens each feature, and gives the dispatcher its methods. */
export async function addFeatures(core: Core, settings: NodeSettings, teardown: Teardown): Promise<void> {
  const { store, tree, dispatcher, authenticator, limits, log, now } = core;
  const contents = teardown.add(await ContentStore.open(join(settings.dataDir, "content"), store, tree, log));
  const rooms = teardown.add(new Rooms(store, tree, limits));
  const hub = new Hub(settings.relay ?? "off", authenticator, limits, log);
  dispatcher.add([
    ...identityRoutes(core, settings.challengeCode),
    ...resourceRoutes(core),
    ...listRoutes(core),
    ...accessRoutes(core),
    ...fileRoutes(core, contents, limits),
    ...wireRoutes(core, limits),
    ...synapseRoutes(core, rooms, limits),
    ...connectionRoutes({ users: [hub.attach], relayIsOpen: hub.isOpen, limits, now }),
    ...hubRoutes(hub, await invokeIds(store), limits),
    ...healthRoutes(() => dispatcher.routes),
    ...reflectionRoutes(() => dispatcher.routes),
  ]);
}

import { defineFeature } from "../../core/feature.js";
import type { InvokeRouter } from "../../relay/tunnel-route.js";
import { ServiceDirectory } from "./exposed/directory.js";
import { descriptorSets, serversTable } from "./exposed/records.js";
import { ServiceRegistry } from "./exposed/registry.js";
import { exposingRoutes } from "./exposed/routes.js";
import { ServiceHosts } from "./hosts.js";
import { needs } from "./parts.js";
import { ServiceRouter } from "./router.js";
import { serviceRoutes } from "./routes.js";

declare module "../../core/feature.js" {
  interface Collaborators {
    /** Routes a tunnel to the client that hosts a service. */
    readonly serviceRouter: InvokeRouter;
  }
}

/** gRPC servers behind the node, and services that Volt clients register and may host through it. */
export const services = defineFeature({
  needs,
  async check({ inspection, keys }) {
    await inspection.readAll(serversTable(keys));
    await inspection.readAll(descriptorSets);
  },
  async open(parts) {
    const hosts = new ServiceHosts(parts);
    const registry = new ServiceRegistry(parts);
    const directory = new ServiceDirectory(parts, registry);
    await registry.load();
    parts.dispatcher.exposed = directory;
    return {
      routes: [...serviceRoutes(parts, hosts, directory), ...exposingRoutes(parts, registry, directory)],
      provides: { serviceRouter: new ServiceRouter(parts, hosts) },
      start: async () => registry.start(),
    };
  },
});

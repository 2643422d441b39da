import { defineFeature } from "../../core/feature.js";
import type { InvokeRouter } from "../../relay/tunnel-route.js";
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

/** Services that clients register, and may host through the node. */
export const services = defineFeature({
  needs,
  open(parts) {
    const hosts = new ServiceHosts(parts);
    return { routes: serviceRoutes(parts, hosts), provides: { serviceRouter: new ServiceRouter(parts, hosts) } };
  },
});

import { defineFeature } from "../../core/feature.js";
import { SiteForwarders } from "./forwarders.js";
import { SiteOrigins } from "./origins.js";
import { needs, type SiteNetwork } from "./parts.js";
import { SiteRecords } from "./records.js";
import { siteRoutes } from "./routes.js";

declare module "../../core/feature.js" {
  interface Collaborators {
    readonly siteNetwork: SiteNetwork;
    readonly siteOrigins: SiteOrigins;
    readonly siteForwarders: SiteForwarders;
  }
}

/** Web sites: those that the node serves or publishes, and those that it forwards to as a relay. */
export const sites = defineFeature({
  needs,
  tables: { shared: ["sites"] },
  async open(given) {
    const parts = { ...given, ...given.siteNetwork, records: await SiteRecords.open(given.store, given.tree) };
    const siteOrigins = given.teardown.add(new SiteOrigins(parts));
    const siteForwarders = new SiteForwarders(parts, siteOrigins);
    return {
      routes: siteRoutes(parts, siteOrigins, siteForwarders),
      provides: { siteOrigins, siteForwarders },
      start: () => siteOrigins.start(),
    };
  },
});

import { defineFeature } from "../../core/feature.js";
import { allowNarrowed } from "../../rpc/route.js";
import { Distributions, distributionsTable } from "./distributions.js";
import { needs } from "./parts.js";
import { SecretReader } from "./reader.js";
import { secretRoutes } from "./routes.js";
import { transitRoutes } from "./transit.js";
import { checkVault, Vault } from "./vault.js";

declare module "../../core/feature.js" {
  interface Collaborators {
    readonly secretReader: SecretReader;
  }
}

/** Secrets, their distribution to other nodes, and transit keys. */
export const secrets = defineFeature({
  needs,
  tables: {
    shared: ["sealed-heads", "sealed-values"],
    refused: { prefixes: ["distributions"], reason: "distributes no secrets" },
  },
  async check({ inspection, tree, keys }) {
    await inspection.readAll(distributionsTable(keys));
    await checkVault(inspection, tree, keys);
  },
  open(parts) {
    const vault = new Vault(parts);
    const distributions = parts.teardown.add(new Distributions(parts, vault));
    return {
      routes: allowNarrowed([...secretRoutes(parts, vault), ...transitRoutes(parts, vault), ...distributions.routes()]),
      provides: { secretReader: new SecretReader(parts, vault) },
      start: () => distributions.start(),
    };
  },
});

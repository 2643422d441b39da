import type { Teardown } from "../../base/async/teardown.js";
import type { Core } from "../../core/core.js";
import { VoltAPI } from "../../gen/tdx/volt_api/volt/v1/volt_api_pb.js";
import { SecretAPI } from "../../gen/voltmesh/v1/secret_api_pb.js";
import type { Route } from "../../rpc/route.js";
import type { PeerDialer } from "../../server/peers.js";
import { Distributions } from "./distributions.js";
import type { Receivers } from "./distributor.js";
import { secretRoutes } from "./routes.js";
import { transitRoutes } from "./transit.js";
import { Vault } from "./vault.js";

/** Opens the secrets and the transit keys, and gives their methods. Distribution begins with `start`. */
export function openSecrets(
  core: Core,
  peers: PeerDialer,
  teardown: Teardown,
): { readonly routes: Route[]; start(): Promise<void> } {
  const receivers: Receivers = {
    idOf: (voltJson) => peers.idOf(voltJson),
    async open(contact, resourceId, signal) {
      const client = await peers.join(contact, signal);
      const api = client.service(SecretAPI);
      return {
        async *list() {
          for await (const { secret } of api.listSecrets({ resourceId }, { signal })) if (secret) yield secret;
        },
        put: (path, value, origin) => api.putSecret({ resourceId, path, value, origin }, { signal }),
        delete: (id) => client.service(VoltAPI).deleteResource({ resourceId: id }, { signal }),
      };
    },
  };
  const vault = new Vault(core);
  const distributions = teardown.add(new Distributions(core, vault, receivers));
  return {
    routes: [...secretRoutes(core, vault), ...transitRoutes(core, vault), ...distributions.routes()],
    start: () => distributions.start(),
  };
}

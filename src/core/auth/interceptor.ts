import { LRUCache } from "lru-cache";
import { Code, permissionDenied } from "../../base/errors.js";
import type { Privilege } from "../../base/privileges.js";
import { VoltAPI } from "../../gen/tdx/volt_api/volt/v1/volt_api_pb.js";
import { FleetAPI } from "../../gen/voltmesh/v1/fleet_api_pb.js";
import { MeshAPI } from "../../gen/voltmesh/v1/mesh_api_pb.js";
import type { AuthInterceptor } from "../../rpc/dispatcher.js";
import { noVoltTunnels } from "../../rpc/tunnel/target.js";
import type { Audit } from "../audit/audit.js";
import { MethodRates } from "../parameters/method-rates.js";
import type { Parameters } from "../parameters/parameters.js";
import type { Store } from "../store/store.js";
import { type Authenticator, noSessionYet, SessionNotLive } from "./identity/authenticator.js";
import type { Policy } from "./policy/policy.js";

interface Parts {
  readonly store: Store;
  readonly authenticator: Authenticator;
  readonly policy: Policy;
  readonly parameters: Parameters;
  readonly audit: Audit;
  readonly now: () => number;
}

const pollAuditIntervalMs = 60 * 60 * 1000;

/** What the dispatcher asks of the core about each call. */
export function authInterceptor({ store, authenticator, policy, parameters, audit, now }: Parts): AuthInterceptor {
  const rates = new MethodRates(parameters, now);
  const pollAuditedMs = new LRUCache<string, number>({ max: 1024 });
  return {
    paused: () => store.reopening,
    identify: (credentials) => authenticator.identify(credentials),
    requireOffered(route, { tunnelled, servicesOnly }) {
      if (tunnelled && parameters.current.disableVoltTunnels) throw noVoltTunnels;
      if (servicesOnly && !route.isService)
        throw permissionDenied("through this relay the node offers only its services (disable_volt_api)");
    },
    requireLive: (caller) => authenticator.requireLive(caller),
    requirePrivilege: (caller, privilege) => policy.requirePrivilege(store, caller, privilege as Privilege),
    count(method, caller, { address }) {
      // Or the owner could not take a limit back.
      if (!caller?.isOwner || method !== VoltAPI.method.saveParameters)
        rates.admit(method, caller?.principal ?? address);
    },
    async privileged(method, caller) {
      // Consoles and monitors ask for this all day, and would push all else out of the log.
      const isPoll = method === MeshAPI.method.getStatus;
      if (isPoll && now() < (pollAuditedMs.get(caller.sessionId) ?? 0) + pollAuditIntervalMs) return;
      await audit.note("privileged", caller, method.name);
      if (isPoll) pollAuditedMs.set(caller.sessionId, now());
    },
    refused(method, caller, credentials, error) {
      // `auth` and `query` ask this of any node, to learn whether the caller is in a fleet.
      if (method === FleetAPI.method.locateFleetDevices && error.code === Code.PermissionDenied) return;
      // This is how a client learns that a relay is closed. It authenticates next, and that is logged if it fails.
      if (error === noSessionYet && (method === VoltAPI.method.invoke || method === VoltAPI.method.connect)) return;
      const known =
        caller ?? (error instanceof SessionNotLive ? authenticator.callerOf(error.session, credentials) : undefined);
      audit.refusal(
        known ?? { principal: "", sessionId: "", address: credentials.address },
        `${method.name}: ${error.message}`,
      );
    },
  };
}

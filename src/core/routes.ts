import { allowNarrowed, type Route } from "../rpc/route.js";
import { auditRoutes } from "./audit/routes.js";
import { revocationRoute } from "./auth/credentials/revocation-route.js";
import { credentialRoutes } from "./auth/credentials/routes.js";
import { didRoutes } from "./auth/dids/routes.js";
import { identityRoutes } from "./auth/identity/identity-routes.js";
import { joinRoutes, type NodeAddresses } from "./auth/identity/join-routes.js";
import { sessionRoutes } from "./auth/identity/session-routes.js";
import { signingRoutes } from "./auth/identity/signing-routes.js";
import { questionRoutes } from "./auth/policy/question-routes.js";
import { ruleRoutes } from "./auth/policy/rule-routes.js";
import type { Core } from "./core.js";
import { jobRoute } from "./jobs/list-route.js";
import type { LargeDeletions } from "./resources/large-deletions.js";
import { listRoutes } from "./resources/list-routes.js";
import { resourceRoutes } from "./resources/routes.js";

/** The methods that every node has, whatever its features. */
export function coreRoutes(core: Core, addresses: NodeAddresses, largeDeletions: LargeDeletions): Route[] {
  return [
    ...joinRoutes(core, addresses),
    ...sessionRoutes(core),
    jobRoute(core),
    ...identityRoutes(core),
    ...signingRoutes(core),
    ...didRoutes(core),
    ...credentialRoutes(core),
    revocationRoute(core),
    ...allowNarrowed([...resourceRoutes(core, largeDeletions), ...listRoutes(core)]),
    ...ruleRoutes(core),
    ...questionRoutes(core),
    ...auditRoutes(core),
  ];
}

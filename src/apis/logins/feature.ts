import { defineFeature } from "../../core/feature.js";
import { issuersTable } from "./issuers.js";
import { needs } from "./parts.js";
import { checkRoles } from "./roles.js";
import { loginRoutes } from "./routes.js";
import { checkUsers } from "./users.js";

/** Passwords, passkeys, OpenID Connect, roles and tokens. Each ends in a session with a lease. */
export const logins = defineFeature({
  needs,
  tables: { shared: ["users", "users-by-identity", "issuers", "roles", "role-names", "secret-ids", "oidc-subjects"] },
  async check({ inspection, keys }) {
    await checkRoles(inspection);
    await checkUsers(inspection, keys);
    await inspection.readAll(issuersTable(keys));
  },
  // Expiry uses the clock's latest estimate, so that setting the clock back extends no access.
  open: (parts) => ({ routes: loginRoutes({ ...parts, now: parts.store.clock.latest }) }),
});

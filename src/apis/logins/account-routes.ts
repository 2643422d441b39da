import { Code, failedPrecondition, invalid, notFound, permissionDenied, quote, VoltError } from "../../base/errors.js";
import { Kind } from "../../base/kinds.js";
import { AccountAPI } from "../../gen/voltmesh/v1/login_api_pb.js";
import { type Route, unary } from "../../rpc/route.js";
import { type Issuers, issuerMessage } from "./issuers.js";
import { type LoginParts, loginName } from "./parts.js";
import type { Roles } from "./roles.js";
import { type Users, userMessage } from "./users.js";

const privileged = { access: { privilege: "volt:save-login" } };

/** Managing roles and issuers, and deleting or barring logins. */
export function accountRoutes(
  parts: LoginParts,
  { roles, users, issuers }: { roles: Roles; users: Users; issuers: Issuers },
): Route[] {
  const { store, tree, identities, authorization, audit } = parts;

  tree.onChange(
    async (tx, { before, after }) => {
      if (!before || after) return;
      const role = roles.find(tx, before.id);
      const user = users.of(tx, before.id);
      if (role) await roles.delete(tx, role);
      if (user) await users.delete(tx, user);
    },
    [Kind.identity],
  );

  return [
    unary(AccountAPI.method.listLogins, privileged, async () => ({
      roles: (await roles.list(store)).map((role) => roles.message(store, role)),
      users: (await users.list(store)).map(userMessage),
      issuers: (await issuers.list(store)).map(issuerMessage),
    })),

    unary(AccountAPI.method.saveRole, privileged, (request, { caller }) =>
      store.write(async (tx) => {
        const role = await roles.save(tx, request.role);
        audit.record(tx, "grant", caller, `saved the role ${quote(role.name)}, which is ${role.did}`);
        return { role: roles.message(tx, role) };
      }),
    ),

    unary(AccountAPI.method.createSecretId, { access: { privilege: "volt:create-secret-id" } }, (request, { caller }) =>
      store.write(async (tx) => {
        const role = roles.require(tx, request.role);
        const { secretId, expiresMs } = await roles.newSecretId(tx, role, request);
        audit.record(tx, "grant", caller, `made a secret id for the role ${quote(role.name)}`);
        return { secretId, roleId: role.id, expires: BigInt(expiresMs) };
      }),
    ),

    unary(AccountAPI.method.saveIssuer, privileged, async (request, { caller }) => {
      const issuer = issuers.parse(request.issuer);
      await issuers.fetch(issuer);
      await store.write((tx) => {
        const before = issuers.get(tx, issuer.name);
        if (before && !before.oidc !== !issuer.oidc)
          throw new VoltError(Code.AlreadyExists, `${quote(issuer.name)} is an issuer of the other kind`);
        issuers.put(tx, issuer);
        audit.record(tx, "grant", caller, `saved the issuer ${quote(issuer.name)}, at ${quote(issuer.url)}`);
      });
      return {};
    }),

    unary(AccountAPI.method.deleteLogin, privileged, ({ name: { case: kind, value } }, { caller }) =>
      store.write(async (tx) => {
        if (!kind) throw invalid("role, user or issuer", "is required");
        const name = loginName(kind, value);
        if (kind === "user" && users.get(tx, name)?.did === identities.ownerId && !caller.isOwner)
          throw permissionDenied("only the node's owner may change how it logs in");
        const did = kind === "issuer" ? "" : (kind === "role" ? roles.require(tx, name) : users.require(tx, name)).did;
        const identity = identities.find(tx, did);
        // Or it could be confused with a new identity of that name.
        if (identity?.name === name && identities.keysOf(tx, did).length === 0)
          await tree.update(tx, identity, { name: `${name} (removed)` });
        if (kind === "role") await roles.delete(tx, roles.require(tx, name));
        else if (kind === "user") await users.delete(tx, users.require(tx, name));
        else {
          const bound = (await roles.list(tx)).find(({ kubernetes }) => kubernetes?.cluster === name);
          if (bound) throw failedPrecondition(`the role ${quote(bound.name)} uses that cluster`);
          await issuers.delete(tx, name);
        }
        audit.record(tx, "grant", caller, `deleted the ${kind} ${quote(name)}`);
        return {};
      }),
    ),

    unary(AccountAPI.method.barLogins, { access: { privilege: "volt:save-session" } }, (request, { caller }) =>
      store.write(async (tx) => {
        const identity = identities.find(tx, request.identityDid);
        const did = identity?.id ?? request.identityDid;
        // A node that this one only sends to has never joined it.
        if (!identity && !identities.isBarred(tx, did) && !(await authorization.sendsTo(tx, did)))
          throw notFound(`identity_did: there is no identity ${quote(request.identityDid)}`);
        if (did === identities.ownerId && !caller.isOwner)
          throw permissionDenied("only the node's owner may bar itself");
        identities.bar(tx, did, request.barred);
        audit.record(tx, "grant", caller, `${request.barred ? "barred" : "allowed"} logins as ${did}`);
        return {};
      }),
    ),
  ];
}

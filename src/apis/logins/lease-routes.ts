import type { MessageInitShape } from "@bufbuild/protobuf";
import { parseAction } from "../../base/actions.js";
import { Code, failedPrecondition, invalid, quote, VoltError } from "../../base/errors.js";
import { checkName } from "../../base/names.js";
import { checkNetworks } from "../../base/networks.js";
import type { SessionRecord } from "../../core/auth/identity/sessions.js";
import { ruleOnlyActions } from "../../core/auth/policy/policy.js";
import type { Reader } from "../../core/store/table.js";
import { type LeaseSchema, LoginAPI } from "../../gen/voltmesh/v1/login_api_pb.js";
import { type Caller, type Route, unary } from "../../rpc/route.js";
import { checkCount, hourMs, type LoginParts, lifetimes } from "./parts.js";

export function leaseMessage(
  { id, identityId, expiresMs, lease }: SessionRecord,
  nowMs: number,
): MessageInitShape<typeof LeaseSchema> {
  return {
    sessionId: id,
    identityDid: identityId,
    expires: BigInt(expiresMs),
    expiresInMs: BigInt(Math.max(0, expiresMs - nowMs)),
    maxExpires: BigInt(lease?.endMs ?? expiresMs),
    ttlSeconds: (lease?.ttlMs ?? 0) / 1000,
  };
}

/** What a session can do with its own lease. */
export function leaseRoutes(parts: LoginParts): Route[] {
  const { store, tree, sessions, leases, audit, limits, now } = parts;

  /** The session may have ended since the call was authenticated. */
  function sessionOf(reader: Reader, { sessionId }: Caller): SessionRecord {
    const session = sessions.get(reader, sessionId);
    if (session && sessions.isLive(reader, session)) return session;
    throw new VoltError(Code.Unauthenticated, "the session has ended: session invalid");
  }

  return [
    unary(LoginAPI.method.refreshSession, { access: "session" }, (_request, { caller }) =>
      store.write((tx) => {
        const session = sessionOf(tx, caller);
        const longer = leases.refreshed(session);
        return { lease: leaseMessage(longer ? sessions.put(tx, longer) : session, now()) };
      }),
    ),

    unary(LoginAPI.method.createToken, { access: "session" }, (request, { caller }) =>
      store.write(async (tx) => {
        if (!caller.identityId) throw failedPrecondition("a session with no DID has no identity to pass on");
        const scopes = checkCount("scopes", request.scopes, limits).map((scope) => ({
          resourceId: tree.resolve(tx, scope.resourceId, "scopes.resource_id").id,
          action: parseAction(scope.action, "scopes.action"),
        }));
        const beyond = scopes.find(({ action }) => ruleOnlyActions.includes(action));
        if (beyond) throw invalid("scopes.action", `cannot be ${quote(beyond.action)}`);
        const ttlSeconds = request.ttlSeconds || Math.min(request.maxTtlSeconds || hourMs / 1000, hourMs / 1000);
        const parent = sessionOf(tx, caller);
        const terms = {
          did: caller.identityId,
          name: parent.clientName,
          parent,
          scopes,
          ...lifetimes(ttlSeconds, request.maxTtlSeconds || ttlSeconds, limits),
          source: request.name ? `token ${checkName("name", request.name, limits)}` : "token",
          because: `the session ${parent.id} made a token`,
          networks: [checkNetworks("networks", checkCount("networks", request.networks, limits))],
        };
        const { session, token } = await leases.open(tx, terms, { key: undefined, address: caller.address });
        return { lease: leaseMessage(session, now()), token };
      }),
    ),

    unary(LoginAPI.method.logout, { access: "session" }, (_request, { caller }) =>
      store.write((tx) => {
        const session = sessionOf(tx, caller);
        if (!session.lease && !session.parent)
          throw failedPrecondition("this session is on an approved key, and comes from no login; revoke it instead");
        sessions.delete(tx, session);
        audit.record(tx, "grant", caller, "logged out");
        return {};
      }),
    ),
  ];
}

import { createPublicKey } from "node:crypto";
import { sha256 } from "../../../base/crypto/keys.js";
import { invalid, notFound, permissionDenied, quote } from "../../../base/errors.js";
import { AliasType } from "../../../base/kinds.js";
import { checkName, wildcardMatcher } from "../../../base/names.js";
import { type GetSessionsRequest, VoltAPI } from "../../../gen/tdx/volt_api/volt/v1/volt_api_pb.js";
import type { Session } from "../../../gen/tdx/volt_api/volt/v1/volt_pb.js";
import { type Caller, type Route, unary } from "../../../rpc/route.js";
import type { Core } from "../../core.js";
import { inOrder } from "../../resources/pages.js";
import { keyOf, sortable } from "../../store/table.js";
import type { Transaction } from "../../store/transaction.js";
import { textsInPresentation } from "../credentials/presentation.js";
import { sessionMessage, statusOfState } from "./session-message.js";
import { principalOf, type SessionRecord, type SessionState } from "./sessions.js";

type Parts = Pick<
  Core,
  | "store"
  | "tree"
  | "sessions"
  | "identities"
  | "admissions"
  | "verifier"
  | "policy"
  | "audit"
  | "pager"
  | "limits"
  | "now"
>;

const states = Object.keys(statusOfState) as SessionState[];

/** Listing sessions, and deciding on them. */
export function sessionRoutes(parts: Parts): Route[] {
  const { store, tree, sessions, identities, admissions, verifier, policy, audit, pager, limits, now } = parts;

  /** Few enough to look at one by one: by id, by identity, or by status where that is stored as it is shown. */
  async function candidates(
    { id, identityDid, status }: GetSessionsRequest,
    caller: Caller,
    all: boolean,
  ): Promise<SessionRecord[]> {
    if (id || (!all && !caller.identityId)) return [sessions.get(store, id || caller.sessionId) ?? []].flat();
    if (identityDid || !all) return sessions.of(store, identityDid || caller.identityId);
    return sessions.list(
      store,
      states.find((state) => state !== "expired" && statusOfState[state] === status),
    );
  }

  async function save(tx: Transaction, caller: Caller, given: Session): Promise<SessionRecord> {
    if (!given.id) throw invalid("session.id", "is required; Authenticate makes new sessions");
    const before = sessions.get(tx, given.id);
    const own = before && principalOf(before) === caller.principal;
    if (!own) policy.requirePrivilege(tx, caller, "volt:save-session");
    if (!before) throw notFound(`session.id: there is no session ${quote(given.id)}`);
    if (before.identityId === identities.ownerId && !caller.isOwner)
      throw permissionDenied("only the node's owner may change its sessions");
    const shown = sessionMessage(tx, parts, before);
    for (const [field, key] of [
      ["identity_did", "identityDid"],
      ["origin", "origin"],
    ] as const) {
      if (given[key] && given[key] !== shown[key]) throw invalid(`session.${field}`, "cannot change");
    }
    if (given.credential.some(({ id }) => id === 0))
      throw invalid("session.credential", "cannot change here; present credentials to Authenticate");
    const renamed = given.identityName !== "" && given.identityName !== shown.identityName;
    if (renamed && identities.find(tx, before.identityId))
      throw invalid("session.identity_name", "is its identity's name; change it with SaveIdentity");

    const was = sessions.stateOf(tx, before);
    const status = given.status ? states.find((state) => statusOfState[state] === given.status) : was;
    if (!status || (status === "pending" && was !== "pending"))
      throw invalid("session.status", "must be LIVE, REJECTED, REVOKED or EXPIRED");
    // Only a session that was read and is saved back can say "never" with a 0. A waiting one's expiry is not its own.
    const newExpiry = given.expires !== shown.expires && (given.expires > 0n || given.created > 0n);
    const expiresMs = newExpiry ? Number(given.expires) : was === "live" ? before.expiresMs : 0;
    if (expiresMs > Number.MAX_SAFE_INTEGER) throw invalid("session.expires", "must be in milliseconds since 1970");
    const prolonged = before.expiresMs > 0 && (expiresMs === 0 || expiresMs > before.expiresMs);
    if (before.lease && newExpiry && (expiresMs === 0 || expiresMs > before.lease.endMs))
      throw invalid("session.expires", "cannot be after the maximum of the session's lease");
    if (was !== "live" || (status === "live" && prolonged)) policy.requirePrivilege(tx, caller, "volt:save-session");
    // One that another session has made, or a login, is not the owner's last means of access.
    if (
      caller.isOwner &&
      before.id === sessions.ancestryOf(tx, caller.sessionId).at(-1)?.id &&
      !before.lease &&
      (status !== "live" || expiresMs > 0)
    )
      throw invalid(
        "session.id",
        "is the owner's session that makes this call, or that the caller's rests on; end it from another",
      );

    const session = {
      ...before,
      // Or a refresh would undo it.
      lease: before.lease && newExpiry ? { ...before.lease, endMs: expiresMs } : before.lease,
      clientName: renamed ? checkName("session.identity_name", given.identityName, limits) : before.clientName,
    };
    // Or a key that it had approved for itself would outlast the decision.
    if (!own && !before.lease && (status !== "live" || expiresMs > 0))
      await identities.withdrawApprovals(tx, before.identityId, "own");
    if (status === "live" && was !== "live" && before.lease)
      throw invalid(
        "session.status",
        "cannot bring back a session from a login or a token; its holder must get a new one",
      );
    if (status === "live" && was !== "live") {
      identities.bar(tx, before.identityId, false);
      return admissions.approve(tx, { ...session, parent: undefined }, `${caller.principal} said so`, expiresMs);
    }
    if (status === was) return sessions.put(tx, was === "live" ? { ...session, expiresMs } : session);
    audit.record(tx, "grant", caller, `set the session ${before.id} of ${principalOf(before)} to ${status}`);
    // A pending session's rejection expires. Rejecting a live session is a revocation, which does not.
    const storedStatus = status === "rejected" && was === "live" ? "revoked" : status;
    return sessions.put(tx, {
      ...session,
      status: storedStatus,
      decidedMs: now(),
      expiresMs: storedStatus === "rejected" ? now() + limits.pendingSessionLifeMs : 0,
    });
  }

  return [
    unary(VoltAPI.method.getSessions, { access: "session" }, async (given, { caller }) => {
      const request = { ...given, identityDid: tree.find(store, given.identityDid)?.id ?? given.identityDid };
      const all = policy.hasPrivilege(store, caller, "volt:get-sessions");
      const matchesName = wildcardMatcher(request.identityName || "*");
      const hasEmail = (did: string): boolean =>
        identities
          .aliasesOf(store, did)
          .some(
            ({ type, text }) =>
              type === AliasType.email && text.toLowerCase() === request.identityEmailId.toLowerCase(),
          );
      const wanted = (record: SessionRecord): boolean => {
        if (!all && principalOf(record) !== caller.principal) return false;
        if (request.identityDid && record.identityId !== request.identityDid) return false;
        if (request.identityEmailId && !hasEmail(record.identityId)) return false;
        const { status, identityName = "" } = sessionMessage(store, parts, record);
        return (!request.status || status === request.status) && matchesName(identityName);
      };
      const found = await candidates(request, caller, all);
      const { records, nextPageToken } = await pager.optionalPage(
        given,
        (from: string | undefined) =>
          inOrder(found, ({ createdMs, id }) => keyOf(sortable(Math.floor(createdMs)), id), from),
        wanted,
      );
      return { session: records.map((record) => sessionMessage(store, parts, record)), nextPageToken };
    }),

    unary(VoltAPI.method.saveSession, { access: "session" }, async ({ session }, { caller }) => {
      if (!session) throw invalid("session", "is required");
      return { session: sessionMessage(store, parts, await store.write((tx) => save(tx, caller, session))) };
    }),

    unary(
      VoltAPI.method.createVerifiableCredentialSession,
      { access: "session" },
      async ({ presentation }, { caller }) => {
        const parent = sessions.get(store, caller.sessionId) as SessionRecord;
        const key = createPublicKey(parent.publicKeyPem);
        const texts = textsInPresentation(presentation, key, {
          audience: tree.rootId,
          nowMs: now(),
          maxClockSkewMs: limits.maxClockSkewMs,
        });
        const credentials = await verifier.heldBy(texts, caller.identityId, key, { strict: true });
        if (credentials.length === 0) throw invalid("presentation", "must hold a credential");
        const sessionName = `credentials ${sha256(credentials.map(({ digest }) => digest).join())
          .toString("hex")
          .slice(0, 16)}`;
        const application = {
          did: caller.identityId,
          key,
          clientName: parent.clientName,
          sessionName,
          address: caller.address,
          credentials,
        };
        return { sessionId: (await store.write((tx) => admissions.delegate(tx, parent, application))).id };
      },
    ),
  ];
}

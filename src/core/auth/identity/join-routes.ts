import type { KeyObject } from "node:crypto";
import { toJson } from "@bufbuild/protobuf";
import { RateLimiter } from "../../../base/async/rate-limiter.js";
import { isHostName } from "../../../base/crypto/authority.js";
import { answersChallenge } from "../../../base/crypto/challenge.js";
import { failedPrecondition, invalid, unsupported } from "../../../base/errors.js";
import { overLimit } from "../../../base/limits.js";
import { checkName } from "../../../base/names.js";
import { networkOf } from "../../../base/networks.js";
import { VoltAPI } from "../../../gen/tdx/volt_api/volt/v1/volt_api_pb.js";
import { AccessSchema, PolicyDecision } from "../../../gen/tdx/volt_api/volt/v1/volt_pb.js";
import { AdminAPI } from "../../../gen/voltmesh/v1/admin_api_pb.js";
import { type Route, unary } from "../../../rpc/route.js";
import type { Core } from "../../core.js";
import { textsIn } from "../credentials/presentation.js";
import { applicantOf } from "./applicant.js";
import type { SessionRecord } from "./sessions.js";

type Parts = Pick<
  Core,
  | "store"
  | "identities"
  | "sessions"
  | "admissions"
  | "authenticator"
  | "authority"
  | "verifier"
  | "codes"
  | "policy"
  | "shares"
  | "parameters"
  | "audit"
  | "limits"
  | "now"
>;

/** How clients find the node. */
export interface NodeAddresses {
  address(): string;
  /** In a pool, those of the other members. */
  otherAddresses(): string[];
  /** Whether clients may take this host for the node. */
  isOwnHost(host: string): boolean;
  httpAddress(): string;
  /** Whether a page at this origin is one of the node's own. */
  isOwnOrigin(origin: URL): boolean;
}

const defaultTokenSeconds = 10;
export const defaultInvitationSeconds = 24 * 60 * 60;

/** Joining a node, and the codes that let others join. */
export function joinRoutes(parts: Parts, node: NodeAddresses): Route[] {
  const {
    store,
    admissions,
    authenticator,
    authority,
    verifier,
    codes,
    policy,
    shares,
    parameters,
    audit,
    limits,
    now,
  } = parts;
  const wrongCodes = new RateLimiter(limits.maxWrongCodesPerMinute, now);

  const requests = new RateLimiter(limits.maxJoinRequestsPerMinute, now);

  function knowsCode(answer: string, key: KeyObject, network: string): boolean {
    const code = parameters.current.authenticateChallenge;
    if (!answer || !code) return false;
    if (!wrongCodes.allows(network))
      throw overLimit("too many wrong challenge codes", limits, "maxWrongCodesPerMinute", "wait a minute");
    if (answersChallenge(answer, code, key)) return true;
    wrongCodes.spend(network);
    return false;
  }

  /** Most clients know a server only by its host and the node's authority, so a server's certificate is not for everyone. */
  function mayServe(session: SessionRecord, host: string): boolean {
    const caller = authenticator.callerOf(session);
    return (
      host !== "" &&
      (caller.isOwner || (!node.isOwnHost(host) && policy.hasPrivilege(store, caller, "volt:host-server")))
    );
  }

  return [
    unary(VoltAPI.method.authenticate, { access: "anyone" }, async (request, { credentials: callCredentials }) => {
      const network = networkOf(callCredentials.address);
      if (!requests.take(network))
        throw overLimit(
          "your address has asked to join too often",
          limits,
          "maxJoinRequestsPerMinute",
          "wait a minute",
        );
      const { did, keys, document } = await applicantOf(request, parts);
      const key = authenticator.provenKey(callCredentials, keys);
      const { host, sessionName, exchangeToken, verifiablePresentation: presented } = request;
      const clientName = checkName("client_name", request.clientName || "unnamed client", limits);
      if (sessionName) checkName("session_name", sessionName, limits);
      if (host && !isHostName(host)) throw invalid("host", "must be an IP address, or a DNS name with no wildcard");
      if (request.purgeAliases) throw unsupported("purge_aliases", "use for it here; SaveIdentity has one");

      const { address } = callCredentials;
      const texts = presented.flatMap((presentation) => textsIn(presentation, key, "verifiable_presentation"));
      const credentials = presented.length > 0 ? await verifier.heldBy(texts, did, key) : undefined;
      const application = { did, key, clientName, sessionName, address, exchangeToken, document, credentials };
      // On a pool the transaction may run again, and one guess must count once.
      let isRight: boolean | undefined;
      const withCode = { ...application, knowsCode: () => (isRight ??= knowsCode(request.challenge, key, network)) };
      const session = await store.write((tx) => admissions.apply(tx, withCode));
      if (!session) return { decision: PolicyDecision.DENY, chain: authority.certPem };
      const live = session.status === "live";
      if (live) requests.refund(network);
      const certificate = { sessionId: session.id, publicKey: key, host, expiresMs: now() + limits.certificateLifeMs };
      return {
        decision: live ? PolicyDecision.PERMIT : PolicyDecision.PROMPT,
        sessionId: session.id,
        identityDid: session.identityId,
        cert: live ? await authority.issueClient({ ...certificate, mayServe: mayServe(session, host) }) : "",
        chain: authority.certPem,
        requestTime: BigInt(session.createdMs),
        decisionTime: BigInt(session.decidedMs),
      };
    }),

    unary(VoltAPI.method.getOneTimeToken, { access: "session" }, ({ ttl, context }, { caller }) => {
      if (!caller.identityId) throw failedPrecondition("a session with no DID has no identity to pass on");
      if (context) checkName("context", context, limits);
      return store.write(async (tx) => {
        audit.record(tx, "grant", caller, "made a one-time token for its identity");
        return {
          token: (await codes.make(tx, caller.sessionId, { kind: "session", context }, ttl || defaultTokenSeconds))
            .code,
        };
      });
    }),

    unary(AdminAPI.method.createInvitation, { access: { privilege: "volt:invite" } }, (request, { caller }) =>
      store.write(async (tx) => {
        const checked = request.shares.map((share) => {
          if (share.id || share.subject.case)
            throw invalid("shares", "must have no id and no subject: the guest is the subject");
          return toJson(AccessSchema, { ...share, resourceId: shares.draft(tx, caller, share).resourceId });
        });
        const lifeSeconds = request.ttlSeconds || defaultInvitationSeconds;
        const { code, expiresMs } = await codes.make(
          tx,
          caller.sessionId,
          { kind: "invitation", shares: checked },
          lifeSeconds,
        );
        return { code, expires: BigInt(expiresMs), address: node.address(), addresses: node.otherAddresses() };
      }),
    ),
  ];
}

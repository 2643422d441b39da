import type { KeyObject } from "node:crypto";
import { type Authority, isHostName } from "../crypto/authority.js";
import { answersChallenge } from "../crypto/challenge.js";
import { invalid, unsupported } from "../errors.js";
import { VoltAPI } from "../gen/tdx/volt_api/volt/v1/volt_api_pb.js";
import { PolicyDecision } from "../gen/tdx/volt_api/volt/v1/volt_pb.js";
import { type Limits, overLimit } from "../limits.js";
import { checkName } from "../resources/names.js";
import { RateLimiter } from "../rpc/rate-limiter.js";
import { type Route, unary } from "../rpc/route.js";
import type { Store } from "../store/store.js";
import type { Admissions } from "./admissions.js";
import { applicantOf } from "./applicant.js";
import type { Authenticator } from "./authenticator.js";
import type { Identities } from "./identities.js";

interface Parts {
  readonly store: Store;
  readonly identities: Identities;
  readonly admissions: Admissions;
  readonly authenticator: Authenticator;
  readonly authority: Authority;
  readonly limits: Limits;
  readonly now: () => number;
}

/** Joining a node. Whoever knows `challengeCode` is approved at once. */
export function identityRoutes(parts: Parts, challengeCode: string | undefined): Route[] {
  const { store, identities, admissions, authenticator, authority, limits, now } = parts;
  const wrongCodes = new RateLimiter(limits.maxWrongCodesPerMinute, now);

  function knowsCode(answer: string, key: KeyObject, address: string): boolean {
    if (!answer || !challengeCode) return false;
    if (!wrongCodes.allows(address))
      throw overLimit("too many wrong challenge codes", limits, "maxWrongCodesPerMinute", "wait a minute");
    if (answersChallenge(answer, challengeCode, key)) return true;
    wrongCodes.spend(address);
    return false;
  }

  return [
    unary(VoltAPI.method.authenticate, { access: "anyone" }, async (request, { credentials }) => {
      const { did, keys } = applicantOf(request, store, identities);
      const key = authenticator.provenKey(credentials, keys);
      const { host, sessionName } = request;
      const clientName = checkName("client_name", request.clientName || "unnamed client", limits);
      if (sessionName) checkName("session_name", sessionName, limits);
      if (host && !isHostName(host)) throw invalid("host", "must be an IP address, or a DNS name with no wildcard");
      if (request.purgeAliases) throw unsupported("purge_aliases", "identity aliases");
      if (request.exchangeToken) throw unsupported("exchange_token", "one-time tokens");

      const { address } = credentials;
      const approved = knowsCode(request.challenge, key, address);
      const session = await store.write((tx) =>
        admissions.apply(tx, { did, key, clientName, sessionName, address }, approved),
      );
      const live = session.status === "live";
      const expiresMs = now() + limits.certificateLifeMs;
      return {
        decision: live ? PolicyDecision.PERMIT : PolicyDecision.PROMPT,
        sessionId: session.id,
        identityDid: did,
        cert: live ? await authority.issueClient({ sessionId: session.id, publicKey: key, host, expiresMs }) : "",
        chain: authority.certPem,
        requestTime: BigInt(session.createdMs),
        decisionTime: BigInt(session.decidedMs),
      };
    }),
  ];
}

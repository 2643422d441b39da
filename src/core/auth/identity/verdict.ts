import type { ParameterValues } from "../../../base/parameter-values.js";
import { PolicyDecision } from "../../../gen/tdx/volt_api/volt/v1/volt_pb.js";
import { type Alias, isDenied } from "./aliases.js";

/** What is known of someone who asks for a session and has no live one. */
export interface JoinFacts {
  readonly did: string;
  /** What the identity has on record for the key. */
  readonly alias: Alias | undefined;
  readonly keyWasRevoked: boolean;
  readonly keyWasRejected: boolean;
  /** A session of the identity was revoked, on any key. */
  readonly identityWasRevoked: boolean;
  readonly isBarred: boolean;
  /** It has a pending session, and is asking again. */
  readonly isWaiting: boolean;
  readonly hasJoined: boolean;
  readonly invited: boolean;
  readonly knowsCode: boolean;
  /** A rule approves one of the presented credentials. */
  readonly credentialAdmits: boolean;
}

export interface Verdict {
  readonly decision: PolicyDecision;
  /** For the audit log. */
  readonly because: string;
}

const { PERMIT, DENY, PROMPT } = PolicyDecision;

/** The first of these that holds decides. */
export function verdictOn(facts: JoinFacts, parameters: ParameterValues): Verdict {
  const { alias, knowsCode } = facts;
  const keyPermitted = alias?.authenticate === PERMIT;
  const steps: [holds: boolean, PolicyDecision, because: string][] = [
    [facts.keyWasRevoked || isDenied(alias), DENY, "its key was revoked"],
    [facts.invited, PERMIT, "it has an invitation"],
    [facts.keyWasRejected, DENY, "it was turned down before"],
    [
      parameters.requireAuthenticateChallenge && !(knowsCode || keyPermitted || facts.isWaiting),
      DENY,
      "it lacks the challenge code",
    ],
    [facts.isBarred, PROMPT, "the identity has been revoked"],
    // Or a spare key, added before the revocation, would undo it.
    [
      facts.identityWasRevoked && !(keyPermitted && alias.issuerId !== facts.did),
      PROMPT,
      "the identity has a revoked session",
    ],
    [keyPermitted, PERMIT, "its key was approved beforehand"],
    [alias?.authenticate === PROMPT, PROMPT, "its key is marked to wait"],
    [knowsCode && parameters.approveOnChallenge, PERMIT, "it has the challenge code"],
    [facts.hasJoined && parameters.approveOnDid, PERMIT, "its DID is known"],
    [parameters.trustedOperators.includes(facts.did), PERMIT, "it is a trusted operator"],
    [facts.credentialAdmits, PERMIT, "it has a credential that a rule approves"],
  ];
  const [, decision, because] = steps.find(([holds]) => holds) ?? [
    true,
    parameters.catchAllAuthDecision,
    "of catch_all_auth_decision",
  ];
  return { decision, because };
}

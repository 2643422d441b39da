import { type KeyObject, randomUUID } from "node:crypto";
import { fromJson } from "@bufbuild/protobuf";
import { fingerprintOf, publicKeyPem } from "../../../base/crypto/keys.js";
import { Code, hasCode, permissionDenied, quote } from "../../../base/errors.js";
import { type Limits, overLimit } from "../../../base/limits.js";
import { AccessSchema, PolicyDecision } from "../../../gen/tdx/volt_api/volt/v1/volt_pb.js";
import type { Caller } from "../../../rpc/route.js";
import type { Actor, Audit } from "../../audit/audit.js";
import type { Parameters } from "../../parameters/parameters.js";
import type { Transaction } from "../../store/transaction.js";
import type { HeldCredential } from "../credentials/held-credential.js";
import type { SignedDocument } from "../dids/document.js";
import type { DidRegistry } from "../dids/registry.js";
import type { Policy } from "../policy/policy.js";
import type { Shares } from "../policy/shares.js";
import { isDenied } from "./aliases.js";
import type { Authenticator } from "./authenticator.js";
import type { Identities } from "./identities.js";
import type { CodeRecord, Grant, OneTimeCodes } from "./one-time-codes.js";
import { principalOf, type SessionRecord, type Sessions } from "./sessions.js";
import { type Verdict, verdictOn } from "./verdict.js";

/** A request for a session, from someone who has proved that they hold the key. */
export interface Application {
  readonly did: string;
  readonly key: KeyObject;
  readonly clientName: string;
  readonly sessionName: string;
  readonly address: string;
  /** Asked only of someone who has no live session, since a wrong code counts as a guess. */
  readonly knowsCode?: () => boolean;
  readonly exchangeToken?: string;
  readonly document?: SignedDocument | undefined;
  /** Missing if none were presented, which leaves those that the session holds. */
  readonly credentials?: readonly HeldCredential[] | undefined;
}

interface Parts {
  readonly sessions: Sessions;
  readonly identities: Identities;
  readonly authenticator: Authenticator;
  readonly registry: DidRegistry;
  readonly codes: OneTimeCodes;
  readonly policy: Policy;
  readonly shares: Shares;
  readonly parameters: Parameters;
  readonly audit: Audit;
  readonly limits: Limits;
  readonly now: () => number;
}

type RedeemHook = (tx: Transaction, grant: Grant, inviter: Caller, guest: SessionRecord) => Promise<void>;

type Draft = Omit<SessionRecord, "modifiedMs">;

/** Takes sessions from first request to approval. */
export class Admissions {
  readonly #redeemHooks: RedeemHook[] = [];

  constructor(private readonly parts: Parts) {}

  /** The hook runs in the transaction in which an invitation is used. */
  onRedeem(hook: RedeemHook): void {
    this.#redeemHooks.push(hook);
  }

  /** The applicant's session, live or pending, or undefined if it is denied. */
  async apply(tx: Transaction, application: Application): Promise<SessionRecord | undefined> {
    const { sessions, codes, audit } = this.parts;
    const draft = this.#draft(tx, application);
    const known = sessions.get(tx, draft.id);
    const state = known && sessions.stateOf(tx, known);
    const code = application.exchangeToken ? codes.find(tx, application.exchangeToken) : undefined;
    const given = code?.usedBy && sessions.get(tx, code.usedBy);
    if (given && given.fingerprint === draft.fingerprint && sessions.isLive(tx, given)) return given;
    const issuer = code && !code.usedBy ? this.#liveSession(tx, code.makerId) : undefined;
    if (application.exchangeToken && !issuer && state !== "live") {
      throw permissionDenied(
        "the invitation or exchange_token is unknown, used or expired; ask for a new one, or if you were revoked, for approval",
      );
    }

    if (issuer && code?.grant.kind === "session") {
      const session = await this.delegate(tx, issuer, {
        ...application,
        sessionName: application.sessionName || code.grant.context,
        // They were checked for the DID that the request names, and this session is another's.
        credentials: [],
      });
      codes.use(tx, code, session.id);
      return session;
    }
    let session: SessionRecord | undefined;
    if (state === "live") session = application.credentials ? sessions.put(tx, draft) : known;
    else {
      const { decision, because } = await this.#decide(tx, application, draft, issuer !== undefined);
      if (decision === PolicyDecision.DENY) {
        audit.refusal(actorOf(draft), `Authenticate: ${quote(draft.clientName)} was turned away, because ${because}`);
        return undefined;
      }
      if (!known) await this.#requireSessionSlot(tx, draft);
      if (draft.identityId) await this.parts.identities.pin(tx, draft.identityId, application.key);
      if (decision === PolicyDecision.PERMIT) session = await this.approve(tx, draft, because);
      else if (state !== "pending") session = await this.#savePending(tx, draft);
      else session = known;
    }
    if (session && issuer && code) await this.#redeem(tx, code, issuer, session);
    return session;
  }

  /** Admits someone for whom no policy is asked, such as the node's owner. */
  async admit(tx: Transaction, application: Application, because: string, expiresMs = 0): Promise<SessionRecord> {
    const draft = this.#draft(tx, application);
    return this.#liveSession(tx, draft.id) ?? this.approve(tx, draft, because, expiresMs);
  }

  /** Makes a session live, and gives its identity a home and a DID document if it has none. */
  async approve(
    tx: Transaction,
    { document, ...session }: Draft,
    because: string,
    expiresMs = 0,
  ): Promise<SessionRecord> {
    const { identities, registry, sessions, audit, now } = this.parts;
    if (session.identityId) {
      await identities.ensureHome(tx, session.identityId, session.clientName);
      await registry.introduce(tx, session.identityId, document);
    }
    audit.record(tx, "join", actorOf(session), `${quote(session.clientName)} was approved, because ${because}`);
    return sessions.put(tx, { ...session, status: "live", decidedMs: now(), expiresMs });
  }

  /** A session of the same identity as `parent`, which lasts no longer than that. */
  async delegate(tx: Transaction, parent: SessionRecord, application: Application): Promise<SessionRecord> {
    const { sessions, identities } = this.parts;
    const draft = this.#draft(tx, { ...application, did: parent.identityId, document: undefined });
    const denied = isDenied(identities.aliasOfKey(tx, draft.identityId, draft.fingerprint));
    const live = this.#liveSession(tx, draft.id);
    if (live) return live;
    if (denied || (await sessions.isKeyRevoked(tx, draft.fingerprint))) throw permissionDenied("this key was revoked");
    if (!sessions.get(tx, draft.id)) await this.#requireSessionSlot(tx, draft);
    // The parent is live and this one is not, so it cannot be among the parent's own ancestors.
    return this.approve(
      tx,
      { ...draft, bounds: parent.bounds, parent: { id: parent.id, decidedMs: parent.decidedMs } },
      `the session ${parent.id} vouched for it`,
    );
  }

  /** The session that the applicant has, or a new one, with what it shows now. */
  #draft(tx: Transaction, { did, key, clientName, sessionName, address, credentials, document }: Application): Draft {
    const lookup = { identityId: did, fingerprint: fingerprintOf(key), sessionName };
    const known = this.parts.sessions.find(tx, lookup);
    const shown = { address, credentials: credentials ?? known?.credentials ?? [] };
    if (known && this.parts.sessions.isLive(tx, known)) return { ...known, ...shown };
    const fresh = {
      ...lookup,
      id: randomUUID(),
      publicKeyPem: publicKeyPem(key),
      createdMs: this.parts.now(),
      decidedMs: 0,
      expiresMs: 0,
    };
    return {
      ...(known ?? fresh),
      ...shown,
      clientName,
      status: "pending",
      parent: undefined,
      document: document ?? known?.document,
    };
  }

  async #decide(tx: Transaction, { knowsCode }: Application, draft: Draft, invited: boolean): Promise<Verdict> {
    const { sessions, identities, policy, parameters } = this.parts;
    const { identityId: did, fingerprint } = draft;
    const related = await sessions.of(tx, did, did ? undefined : fingerprint);
    const ofKey = related
      .filter((session) => session.fingerprint === fingerprint)
      .map((session) => sessions.stateOf(tx, session));
    const facts = {
      did,
      alias: identities.aliasOfKey(tx, did, fingerprint),
      keyWasRevoked: await sessions.isKeyRevoked(tx, fingerprint),
      isWaiting: ofKey.includes("pending"),
      keyWasRejected: ofKey.includes("rejected"),
      identityWasRevoked: related.some(({ status, lease }) => status === "revoked" && !lease),
      isBarred: identities.isBarred(tx, did),
      hasJoined: identities.find(tx, did) !== undefined,
      credentialAdmits: policy.admits(tx, draft.credentials),
    };
    return verdictOn({ ...facts, invited, knowsCode: knowsCode?.() ?? false }, parameters.current);
  }

  async #savePending(tx: Transaction, draft: Draft): Promise<SessionRecord> {
    const { sessions, identities, audit, limits, now } = this.parts;
    let waiting = 0;
    for (const session of [...(await sessions.list(tx, "pending")), ...(await sessions.list(tx, "rejected"))]) {
      const state = sessions.stateOf(tx, session);
      if (state === "pending") waiting++;
      else if (state === "expired" && session.id !== draft.id) {
        sessions.delete(tx, session);
        if (session.identityId !== draft.identityId) await identities.forgetUnapproved(tx, session.identityId);
      }
    }
    if (waiting >= limits.maxPendingSessions) {
      throw overLimit(
        "too many sessions are waiting for approval",
        limits,
        "maxPendingSessions",
        "join with a code or an invitation",
      );
    }
    audit.record(tx, "join", actorOf(draft), `${quote(draft.clientName)} waits for approval`);
    // Little is stored for an unapproved caller: it presents its credentials again when it retries.
    return sessions.put(tx, {
      ...draft,
      credentials: [],
      decidedMs: 0,
      expiresMs: now() + limits.pendingSessionLifeMs,
    });
  }

  /** At the limit, deletes the identity's expired sessions, or throws if it has none. */
  async #requireSessionSlot(tx: Transaction, { identityId, fingerprint }: Draft): Promise<void> {
    const { sessions, limits } = this.parts;
    const all = (await sessions.of(tx, identityId, identityId ? undefined : fingerprint)).filter(({ lease }) => !lease);
    if (all.length < limits.maxSessionsPerIdentity) return;
    const expired = all.filter((session) => sessions.stateOf(tx, session) === "expired");
    if (expired.length === 0)
      throw overLimit("the identity has too many sessions", limits, "maxSessionsPerIdentity", "end one");
    for (const session of expired) sessions.delete(tx, session);
  }

  /** The shares are saved in the inviter's name, so those that it may no longer give are left out. */
  async #redeem(tx: Transaction, code: CodeRecord, issuer: SessionRecord, session: SessionRecord): Promise<void> {
    const { codes, shares, authenticator } = this.parts;
    codes.use(tx, code, session.id);
    for (const hook of this.#redeemHooks) await hook(tx, code.grant, authenticator.callerOf(issuer), session);
    for (const share of code.grant.kind === "invitation" ? code.grant.shares : []) {
      const access = {
        ...fromJson(AccessSchema, share),
        subject: { case: "identityDid", value: principalOf(session) } as const,
      };
      try {
        shares.save(tx, authenticator.callerOf(issuer), access);
      } catch (error) {
        if (!hasCode(error, Code.NotFound) && !hasCode(error, Code.PermissionDenied)) throw error;
      }
    }
  }

  #liveSession(tx: Transaction, id: string): SessionRecord | undefined {
    const session = this.parts.sessions.get(tx, id);
    return session && this.parts.sessions.isLive(tx, session) ? session : undefined;
  }
}

function actorOf(session: Draft): Actor {
  return { principal: principalOf(session), sessionId: session.id, address: session.address };
}
